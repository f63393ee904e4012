package integration

import (
	"strings"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

const (
	displaced = "was moved, deleted or mounted over"
	// usualWait bounds the wait for what a daemon does within seconds.
	usualWait = time.Minute
)

// inventory changes when anything in a directory does.
func inventory(s rig.Shell, dir string) string {
	return s.Run("cd " + dir + "; find . -printf '%p %s %T@\\n' | sort")
}

func awaitProblem(v *rig.Volume, text string) {
	v.T.Helper()
	rig.Eventually(v.T, usualWait, "status says "+text, func() bool {
		return strings.Contains(strings.Join(v.Status().Problems, "\n"), text)
	})
}

func TestADaemonLeavesAloneTheStoreThatComesToItsPath(t *testing.T) {
	t.Parallel()
	for name, swap := range map[string]struct{ in, out string }{
		"renamed": {
			in:  `mv "$STORE" aside; mv "$OTHER" "$STORE"`,
			out: `mv "$STORE" "$OTHER"; mv aside "$STORE"`,
		},
		"mounted over": {in: `mount --bind "$OTHER" "$STORE"`, out: `umount "$STORE"`},
		"packs mounted over": {
			in:  `mount --bind "$OTHER/packs" "$STORE/packs"`,
			out: `umount "$STORE/packs"`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.NeedRoot(t)
			other := rig.Mounted(t)
			other.Run("head -c 1M /dev/urandom >mnt/precious; mkdir mnt/cdmi_snapshots/kept")
			other.Unmount()
			before := inventory(other.Shell, `"$STORE"`)

			v := rig.Mounted(t)
			v.Env = append(v.Env, "OTHER="+other.Store)
			v.Run("head -c 8M /dev/urandom >mnt/old; sync mnt; rm mnt/old; echo accepted >mnt/new; " + swap.in)
			v.Refuse("cdmifs status mnt >&2", 1, displaced)
			v.Refuse("cdmifs gc mnt", 1, "")
			v.Refuse("mkdir mnt/cdmi_snapshots/one", 1, "Input/output error")
			v.Refuse("echo more >mnt/refused", 1, "Input/output error")
			v.Expect("cat mnt/new", "accepted")
			v.Try("cdmifs umount mnt")
			v.Kill()
			v.Run(swap.out)

			if after := inventory(other.Shell, `"$STORE"`); after != before {
				t.Errorf("the other store was\n%s\nand is\n%s", before, after)
			}
			v.Mount()
			v.Expect("cat mnt/new", "accepted")
		})
	}
}

func TestADaemonStopsWhenAStoreIsCopiedOverItsOwn(t *testing.T) {
	t.Parallel()
	for _, copier := range []string{`rsync -a --delete copy/ "$STORE"`, `tar -cC copy . | tar -xC "$STORE"`,
		`cp -a copy/meta/{MANIFEST,WITNESS} "$STORE/meta"`} {
		v := rig.Mounted(t)
		v.Run("echo precious >mnt/file")
		v.Unmount()
		v.Run(`cp -a "$STORE" copy`)
		v.Mount()
		v.Run("echo stray >mnt/stray; sync mnt; " + copier)
		v.Refuse("cdmifs status mnt >&2", 1, "was overwritten")
		v.Refuse("echo more >mnt/refused", 1, "Input/output error")
		before := inventory(v.Shell, `"$STORE/meta"`)
		v.Refuse("cdmifs umount mnt", 1, "was overwritten")
		v.Kill()
		same(t, inventory(v.Shell, `"$STORE/meta"`), before)

		v.Run(`rsync -a --delete copy/ "$STORE"`)
		v.Mount()
		v.Expect("ls mnt; cat mnt/file", "file\nprecious")
	}
}

func TestTouchingAStoreDoesNotStopIt(t *testing.T) {
	t.Parallel()
	v := rig.Mounted(t)
	v.Run(`echo one >mnt/file; sync mnt; find "$STORE" -type f -exec touch -c {} +; chmod -R go= "$STORE"`)
	v.Run(`cdmifs status mnt; rm "$STORE/meta/WITNESS"; echo two >>mnt/file; sync mnt; cdmifs status mnt`)
	v.Remount()
	v.Expect("cat mnt/file", "one\ntwo")
}

func TestADaemonStopsWhenASymlinkToItsStoreLeadsElsewhere(t *testing.T) {
	t.Parallel()
	v := rig.NewIn(t, "disk")
	v.Run("mkdir a b; ln -s a disk")
	v.Mount()
	v.Run("ln -sfn b disk")
	awaitProblem(v, displaced)
	v.Refuse("echo more >mnt/refused", 1, "Input/output error")
	v.Run("ln -sfn a disk; echo again >mnt/file; sync mnt; cdmifs status mnt")
}

func TestAStoreThatIsPutBackTakesChangesAgain(t *testing.T) {
	t.Parallel()
	v := rig.Mounted(t)
	v.Run(`mv "$STORE" aside`)
	awaitProblem(v, displaced)
	v.Run(`test ! -e "$STORE"; mv aside "$STORE"; echo again >mnt/file; sync mnt; cdmifs status mnt`)
}

func TestADeletedReserveStopsNothing(t *testing.T) {
	t.Parallel()
	v := rig.Mounted(t)
	v.Run(`rm "$STORE/reserve"; echo data >mnt/file; sync mnt; cdmifs status mnt`)
}

func TestTheCollectorDeletesOnlyItsOwnPacks(t *testing.T) {
	t.Parallel()
	other := rig.Mounted(t)
	other.Run("echo precious >mnt/file")
	other.Unmount()

	v := rig.Mounted(t)
	v.Env = append(v.Env, "OTHER="+other.Store)
	v.Run("echo garbage >mnt/old; sync mnt; cp -r \"$STORE/packs\" freed; rm mnt/old; cdmifs gc mnt")
	v.Run(`cp -r freed/. "$OTHER/packs/." "$STORE/packs/"
		mkdir -p "$STORE/packs/00"
		: >"$STORE/packs/00/0000000000000001"
		seq 100 >"$STORE/packs/00/0000000000000002"`)
	said := v.Run("cdmifs gc mnt 2>&1")
	for _, want := range []string{"belongs to another volume", "pack 0000000000000002 is unknown", "removed 2 packs"} {
		if !strings.Contains(said, want) {
			t.Errorf("gc does not say %q:\n%s", want, said)
		}
	}
	v.Expect(`find "$STORE/packs" -type f | wc -l`, "2")

	// A recovery takes every pack into its index.
	v.Unmount()
	v.Run(`cdmifs recover --force "$STORE"; cdmifs gc "$STORE"`)
	v.Run(`cd "$OTHER"; for pack in packs/*/*; do cmp "$pack" "$STORE/$pack"; done`)
}
