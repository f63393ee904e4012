package integration

import (
	"testing"

	"cdmifs/integration/rig"
)

const (
	alice, bob, team = 1001, 1002, 2000
	nobody           = 65534
	denied           = "Permission denied"
	notPermitted     = "Operation not permitted"
)

func TestSeveralUsers(t *testing.T) {
	rig.NeedRoot(t)
	v := rig.Mounted(t, "-o", "allow_other")
	a, b := v.As(alice, team), v.As(bob)
	v.Run("cd mnt; mkdir -m 1777 tmp; mkdir -m 2775 team; chgrp 2000 team")

	a.Expect("cd mnt; (umask 077; echo secret >tmp/mine); mkdir team/sub; touch team/sub/f; stat -c '%a %u %g' tmp/mine team/sub team/sub/f",
		"600 1001 1001\n2755 1001 2000\n644 1001 2000")
	b.Refuse("cat mnt/tmp/mine", 1, denied)
	b.Refuse("rm -f mnt/tmp/mine", 1, notPermitted)
	b.Refuse("chmod 666 mnt/tmp/mine", 1, notPermitted)
	b.Refuse("touch mnt/team/f", 1, denied)
	b.Refuse(`ls "$STORE"`, 2, denied)
	b.Refuse("cdmifs gc mnt", 1, "only root and the user who mounted")
	b.Run("cdmifs status mnt")

	for _, change := range []string{"echo x >>$f", "truncate -s 1 $f", ": >$f", "fallocate -l 9000 $f"} {
		a.Run("f=mnt/tmp/suid; echo data >$f; chmod 6777 $f")
		b.Expect("f=mnt/tmp/suid; "+change+"; stat -c %a $f", "777")
	}
	v.Expect("f=mnt/tmp/suid; chmod 6777 $f; echo x >>$f; stat -c %a $f; chown 1002 $f; stat -c %a $f", "6777\n777")
	v.Run("setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 mnt/tmp/suid")
	b.Run("echo x >>mnt/tmp/suid")
	v.Refuse("getfattr -n security.capability mnt/tmp/suid", 1, "No such attribute")
}

func TestACLsActAsOnAnOrdinaryDirectory(t *testing.T) {
	rig.NeedRoot(t)
	v := rig.Mounted(t, "-o", "allow_other")
	const script = `mkdir -m 750 top; setfacl -m u:1001:rwx,d:u:1001:rw,d:g:2000:r,d:o::- top
		umask 077; mkdir top/sub; echo data >top/file; mkfifo top/fifo; ln -s file top/link
		cp top/file top/masked; chmod g-rw top/masked; touch top/plain; setfacl -b top/plain
		mkdir top/bare; setfacl -k top/bare; touch top/bare/file; setfacl -m m::r top/sub`
	v.Run("mkdir plain; cd plain; " + script)
	v.Run("cd mnt; " + script)
	for range 2 {
		const show = "find top | sort | xargs getfacl -n; find top -printf '%p %m\n' | sort"
		v.Expect("cd mnt; "+show, v.Run("cd plain; "+show))
		v.As(alice).Expect("echo more >>mnt/top/file; head -1 mnt/top/file", "data")
		v.As(alice).Refuse("cat mnt/top/masked", 1, denied)
		v.As(bob).Refuse("ls mnt/top", 2, denied)
		v.Remount("-o", "allow_other")
	}
}

func TestAUserMountsThroughFusermount(t *testing.T) {
	rig.NeedRoot(t)
	v := rig.New(t)
	root := v.Shell
	// Containers often keep the device from users. This copy shows only in the tests' namespace.
	root.Run("mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse; chown 65534 .")
	defer root.Run("umount -l /dev/fuse dev")
	rig.Tree(t, v.Dir+"/src", 1, 100)
	root.Run("chown -hR 65534:65534 src")
	user := v.As(nobody)
	defer user.Try("cdmifs umount mnt")

	user.Expect(`cdmifs mount "$STORE" mnt; findmnt -no FSTYPE,SOURCE mnt`, "fuse.cdmifs "+v.Store)
	user.Run("rsync -aHAX src mnt/; cdmifs gc mnt")
	v.As(alice).Refuse("ls mnt", 2, denied)
	v.As(alice).Refuse("cdmifs status mnt", 1, "only root and the user who mounted")
	user.Refuse("cd mnt; cdmifs umount .", 1, "is busy")
	user.Run(`kill -9 $(cdmifs status --json mnt | grep -oP '"pid": \K\d+'); cdmifs mount "$STORE" mnt`)
	user.Same("src", "mnt/src")
	root.Run("cdmifs status mnt; cdmifs umount mnt")

	// Root's check must leave the store the user's.
	root.Expect(`cdmifs check "$STORE" >/dev/null; find "$STORE" ! -uid 65534`, "")
	root.Refuse(`cdmifs mount "$STORE" mnt`, 1, "belongs to uid 65534")
}
