// Package linux backs up the Linux source. That takes minutes, so as a package of its own it runs beside the other tests.
package linux

import (
	"testing"

	"cdmifs/integration/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func TestLinuxTreeTwice(t *testing.T) {
	v := rig.Mounted(t)
	v.Run(`mkdir src; xz -dcT0 "$(ls /usr/src/linux-source-*.tar.xz | head -1)" | tar -x -C src --strip-components 1`)
	v.Run("rsync -aHAX src/ mnt/one/")
	first := v.Status()
	v.Run("rsync -aHAX src/ mnt/two/")
	second := v.Status()
	if first.Files < 50_000 || second.Files != 2*first.Files || second.LogicalBytes != 2*first.LogicalBytes ||
		second.UniqueBytes != first.UniqueBytes || second.StoredBytes != first.StoredBytes || first.StoredBytes > first.LogicalBytes/4 {
		t.Errorf("after one copy: %+v\nafter two: %+v", first, second)
	}
	v.Remount()
	v.Expect("printf '%s\\n' one two | xargs -P 2 -I N rsync -aHAXnci --delete src/ mnt/N/", "")
}
