package daemon

import (
	"strings"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// tellSystemd does nothing outside a service. Nothing is to be done about a manager that does not listen.
func tellSystemd(state string) { _, _ = systemd.SdNotify(false, state) }

// ReportToSystemd passes the start of a daemon in the foreground on to its service, if it is one.
func (c *Config) ReportToSystemd() {
	notice := c.Notice
	c.Notice = func(text string) {
		notice(text)
		tellSystemd("STATUS=" + strings.ReplaceAll(text, "\n", " "))
	}
	c.Ready = func() { tellSystemd(systemd.SdNotifyReady + "\nSTATUS=serving") }
	c.closingBegins = func() { tellSystemd(systemd.SdNotifyStopping + "\nSTATUS=making everything durable") }
}
