package jobfile

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"cdmifs/internal/cdmi"
)

// SubmitClone starts a job that copies src to dst, or into it if it is a directory.
func SubmitClone(src, dst string) (*Job, error) {
	info, err := os.Lstat(src)
	if err != nil {
		return nil, err
	}
	above, name := src, ""
	if info.Mode()&os.ModeSymlink != 0 { // the link itself is copied
		above, name = filepath.Dir(src), filepath.Base(src)
	}
	container, from, err := Locate(above)
	if err != nil {
		return nil, err
	}
	suffix := ""
	if info, err := os.Stat(dst); err == nil && info.IsDir() {
		suffix = "/"
	}
	return container.submitClone(path.Join(from, name), dst, suffix, false)
}

// SubmitRestore starts a job that makes dst a copy of a snapshot of dir. Dst is new, or an empty directory.
func SubmitRestore(dir string, snapshot cdmi.ObjectID, dst string) (*Job, error) {
	container, _, err := Locate(dir)
	if err == nil {
		_, err = container.uriOf(dst)
	}
	if err != nil {
		return nil, err
	}
	into := false
	if _, err := os.Lstat(dst); err == nil {
		if entries, err := os.ReadDir(dst); err != nil || len(entries) > 0 {
			return nil, fmt.Errorf("%q exists, and a restore replaces nothing; name a new or an empty directory, or use rsync", dst)
		}
		// A new directory gets all the snapshot's attributes. One that has snapshots stays.
		into = strings.HasSuffix(dst, ".") || unix.Rmdir(dst) != nil
	}
	return container.submitClone(cdmi.IDPrefix+string(snapshot), dst, "", into)
}

func (c Container) uriOf(dst string) (string, error) {
	other, uri, err := Locate(dst)
	if err == nil && other != c {
		err = fmt.Errorf("%q is in another volume", dst)
	}
	if err != nil {
		return "", fmt.Errorf("%w; copy there with cp -a", err)
	}
	return uri, nil
}

func (c Container) submitClone(from, dst, suffix string, into bool) (*Job, error) {
	to, err := c.uriOf(dst)
	if err != nil {
		return nil, err
	} else if !utf8.ValidString(from + to) {
		return nil, errors.New("a job cannot name a path that is not UTF-8, though the tree may hold such names; use cp -a")
	}
	return c.Submit("", "clone", cdmi.Encode(cdmi.Metadata{
		"cdmi_job_action":        cdmi.Encode("org.cdmifs.clone"),
		"cdmi_job_action_params": cdmi.Encode(map[string]string{"destination": strings.TrimSuffix(to, suffix) + suffix, "into": strconv.FormatBool(into)}),
		"cdmi_job_target":        cdmi.Encode([]string{from}),
		"cdmi_job_autodelete":    cdmi.Encode("0"),
	}), Start)
}
