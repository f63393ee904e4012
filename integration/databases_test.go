//go:build scale

package integration

import (
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cdmifs/integration/faults"
	"cdmifs/integration/rig"
)

func TestScaleMaintenanceOfTheDatabaseCostsNothing(t *testing.T) {
	for name, steps := range map[string]struct{ begin, end, cause string }{
		"no logins": {
			"ALTER DATABASE :name ALLOW_CONNECTIONS false", "ALTER DATABASE :name ALLOW_CONNECTIONS true",
			"not currently accepting connections",
		},
		"role disabled": {"ALTER ROLE :name NOLOGIN", "ALTER ROLE :name LOGIN", "not permitted to log in"},
		"read-only": {
			"ALTER DATABASE :name SET default_transaction_read_only = on", "ALTER DATABASE :name RESET ALL",
			"read-only transaction",
		},
		"renamed": {
			"ALTER DATABASE :name ALLOW_CONNECTIONS false; " + rig.Disconnect + "ALTER DATABASE :name RENAME TO :away",
			"ALTER DATABASE :away ALLOW_CONNECTIONS true; ALTER DATABASE :away RENAME TO :name",
			"does not exist",
		},
		"rights revoked": {
			"\\c :name\nREVOKE ALL ON cdmifs_keys, cdmifs_state FROM :name",
			"\\c :name\nGRANT ALL ON cdmifs_keys, cdmifs_state TO :name",
			"permission denied",
		},
		"half restored": {
			"\\c :name\nCREATE TABLE kept AS TABLE cdmifs_state WITH NO DATA; " +
				"WITH gone AS (DELETE FROM cdmifs_state RETURNING *) INSERT INTO kept TABLE gone",
			"\\c :name\nINSERT INTO cdmifs_state TABLE kept",
			"does not hold this volume now",
		},
		"restored but for its keys": {
			"\\c :name\nCREATE TABLE kept AS TABLE cdmifs_keys; TRUNCATE cdmifs_keys",
			"\\c :name\nINSERT INTO cdmifs_keys TABLE kept",
			"does not hold this volume now",
		},
		"full": {
			"\\c :name\nCREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END'; " +
				"CREATE TRIGGER no_room BEFORE UPDATE ON cdmifs_state EXECUTE FUNCTION no_room()",
			"\\c :name\nDROP TRIGGER no_room ON cdmifs_state",
			"disk_full",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := rig.NewDatabase(t)
			v := db.Host().Init(db.Meta)
			v.Mount("--outage-timeout", "1s")
			v.Run("echo old >mnt/f; sync mnt")
			file := open(t, v.Path("f"), os.O_WRONLY|os.O_APPEND)
			db.Admin(steps.begin)
			db.Admin(rig.Disconnect)
			_, err := file.WriteString("accepted\n")
			must(t, err)
			v.Refuse("sync mnt", 1, "Input/output error")
			awaitProblem(v, steps.cause)
			db.Admin(steps.end)
			awaitHealth(v)
			must(t, file.Close())
			v.Run("echo later >>mnt/f; sync mnt")
			v.Remount()
			v.Expect("cat mnt/f", "old\naccepted\nlater")
		})
	}
}

func TestScaleFilesAreNotAbsentWhileTheirKeysAreRestored(t *testing.T) {
	t.Parallel()
	db := rig.NewDatabase(t)
	v := db.Host().Init(db.Meta)
	v.Mount()
	v.Run("mkdir mnt/d; cd mnt/d; seq 3000 | xargs touch")
	v.Remount("--outage-timeout", "1s")
	db.Admin("\\c :name\nCREATE TABLE kept AS TABLE cdmifs_keys; TRUNCATE cdmifs_keys")
	v.Refuse("stat mnt/d/500", 1, "Input/output error")
	db.Admin("\\c :name\nINSERT INTO cdmifs_keys TABLE kept")
	v.Expect("ls mnt/d | wc -l", "3000")
	awaitHealth(v)
}

func TestScaleAChangedPasswordNeedsNoRemount(t *testing.T) {
	for name, env := range map[string][]string{"file": {"PGPASSWORD=", "PGPASSFILE=passwords"}, "environment": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := rig.NewDatabase(t)
			v := db.Host()
			v.Env = append(v.Env, env...)
			const write = `echo "*:*:*:*:%s" >"${PGPASSFILE:-.pgpass}"`
			v.Run(fmt.Sprintf(write, db.Password))
			v.Init(db.Meta).Mount("--outage-timeout", "1s")
			v.Run("echo old >mnt/f; sync mnt")
			db.Admin("ALTER ROLE :name PASSWORD 'new'; " + rig.Disconnect)
			v.Run("echo accepted >>mnt/f")
			awaitProblem(v, "password authentication failed")
			v.Run(fmt.Sprintf(write, "new"))
			awaitHealth(v)
			v.Run("mkdir mnt/cdmi_snapshots/s")
			v.Unmount()
			v.Env = append(v.Env, "PGPASSWORD=")
			v.Mount()
			v.Expect("cat mnt/cdmi_snapshots/s/f", "old\naccepted")
		})
	}
}

// Each of these would take the whole outage timeout, or more, if it were waited out.
func TestScaleMistakesWithTheDatabaseAreRefused(t *testing.T) {
	t.Parallel()
	db := rig.NewDatabase(t)
	v := db.Host()
	v.Refuse(`PGPASSWORD=wrong cdmifs init "$STORE"`+db.Meta, 1, "refuses a request")
	db.Admin("ALTER DATABASE :name SET default_transaction_read_only = on")
	v.Refuse(`cdmifs init "$STORE"`+db.Meta, 1, "refuses a request")
	db.Admin("ALTER DATABASE :name RESET ALL")
	v.Init(db.Meta)
	v.Refuse(`PGPASSWORD=wrong cdmifs mount "$STORE" mnt`, 1, "refuses a request")
	refuseInOutage(v, `PGPASSWORD=wrong cdmifs recover "$STORE"`)
}

func TestScaleAPoolerInTransactionMode(t *testing.T) {
	t.Parallel()
	db := rig.NewDatabase(t)
	db.Admin("ALTER DATABASE :name SET synchronous_commit = off")
	pooled := db.Pooled()
	v := db.Host().Init(pooled)
	// Every commit must wait for the disk, whichever session it meets.
	db.Admin(`\c :name
		CREATE FUNCTION durable() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF current_setting('synchronous_commit') = 'off' THEN RAISE data_exception; END IF;
			RETURN NULL;
		END $$;
		CREATE CONSTRAINT TRIGGER durable AFTER UPDATE OF commits ON cdmifs_state INITIALLY DEFERRED
			FOR EACH ROW EXECUTE FUNCTION durable()`)
	rig.Tree(t, v.Dir+"/src", 1, 300)
	v.Mount("--outage-timeout", "5s")
	v.Run("rsync -aHAX src/ mnt/one/; mkdir mnt/one/cdmi_snapshots/s")
	v.Remount("--outage-timeout", "5s")
	v.Run("rsync -aHAX src/ mnt/two/ & cdmifs gc mnt; cdmifs scrub mnt; wait $!")
	v.Same("src", "mnt/one/cdmi_snapshots/s")
	v.Same("src", "mnt/two")
}

// hostsOfOneVolume returns two stores of a volume that is all on its servers.
func hostsOfOneVolume(t *testing.T) (first, second *rig.Volume, db *rig.Database, bucket *faults.S3) {
	db = rig.NewDatabase(t)
	first, bucket = hostOfFakeBucket(t)
	second = hostOf(t, bucket)
	for _, v := range []*rig.Volume{first, second} {
		v.Env = append(v.Env, db.Env...)
		v.Init(inFakeBucket + db.Meta)
	}
	return first, second, db, bucket
}

func TestScaleAFailedWriterMakesWayForTheStandby(t *testing.T) {
	t.Parallel()
	first, second, db, _ := hostsOfOneVolume(t)
	first.Damaged = true
	first.Mount()
	first.Run("echo kept >mnt/f; sync mnt")
	second.Start("--standby")
	db.Admin("\\c :name\nUPDATE cdmifs_state SET commits = commits - 1")
	first.Refuse("touch mnt/f; sync mnt", 1, "Input/output error")
	awaitProblem(first, "has lost commits")
	second.AwaitMount()
	second.Expect("cat mnt/f", "kept")
	first.Kill()
}

func TestScaleAStandbyOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	first, second, _, bucket := hostsOfOneVolume(t)
	first.Mount()
	first.Run("echo kept >mnt/f")
	first.Unmount()
	var met atomic.Int64
	bucket.Inject(faults.Outages()["plain 404"].Counted(&met))
	second.Start("--standby", "--outage-timeout", "1s")
	rig.Eventually(t, time.Minute, "the standby has tried for long", func() bool { return met.Load() > 25 })
	bucket.Inject(nil)
	second.AwaitMount()
	second.Expect("cat mnt/f", "kept")
}

func TestScaleAChangeThatFailsInAnOutageIsNotMade(t *testing.T) {
	t.Parallel()
	_, v, _, bucket := hostsOfOneVolume(t)
	s := rig.Serve(v, "--outage-timeout", "1s")
	s.Run("mkdir mnt/a; echo old >mnt/a/f; cdmifs export mnt/a >a.json; echo newer >mnt/a/g")
	s.Want(201, "PUT /q", "{}", asQueue)
	bucket.Inject(faults.Outages()["plain 404"])
	if reply := s.Want(503, "PUT /first", "it meets the outage"); !strings.Contains(reply.Body, "made, but is not yet safe") {
		t.Errorf("the reply is %s", reply.Body)
	}
	s.Refuse("cdmifs import a.json mnt/a", 1, "nothing was changed")
	s.Want(503, "POST /q", `{"value":["v"]}`, asQueue)
	bucket.Inject(nil)
	s.Want(204, "POST /q", `{"value":["v"]}`, asQueue)
	s.Expect("cat mnt/a/g mnt/q mnt/first", "newer\nv\nit meets the outage")
	awaitHealth(v)
}

func TestScaleAReaderFollowsARestore(t *testing.T) {
	t.Parallel()
	writer, reader, db, _ := hostsOfOneVolume(t)
	writer.Damaged = true // the restore has left it behind
	reader.Damaged = true
	sees := func(want string) {
		t.Helper()
		rig.Eventually(t, time.Minute, "the reader sees "+want, func() bool {
			got, _, _ := reader.Try("ls mnt; ls mnt/cdmi_snapshots")
			return got == want
		})
	}
	writer.Mount()
	writer.Run("touch mnt/early")
	writer.Unmount()
	db.Admin("\\c :name\nCREATE TABLE keys AS TABLE cdmifs_keys; CREATE TABLE state AS TABLE cdmifs_state")
	writer.Mount()
	writer.Run("touch mnt/late; mkdir mnt/cdmi_snapshots/s")
	writer.Unmount()
	reader.Mount("-o", "ro")
	sees("early\nlate\ns")
	db.Admin(`\c :name
		BEGIN; DELETE FROM cdmifs_keys; DELETE FROM cdmifs_state;
		INSERT INTO cdmifs_keys TABLE keys; INSERT INTO cdmifs_state TABLE state; COMMIT`)
	sees("early")
}

func TestScaleAPackLostFromTheSpoolIsReportedAndCommitsGoOn(t *testing.T) {
	t.Parallel()
	v, other, _, bucket := hostsOfOneVolume(t)
	v.Damaged = true
	other.Damaged = true
	v.Mount("--outage-timeout", "1s")
	bucket.Inject(faults.Outages()["plain 404"])
	v.Refuse("head -c 300k /dev/urandom >mnt/lost; sync mnt", 1, "Input/output error")
	v.Run(`find "$STORE/packs" -type f -size +200k -exec truncate -s 1000 {} +`)
	bucket.Inject(nil)
	awaitProblem(v, "cannot be read from the spool")
	v.Refuse("sync mnt", 1, "Input/output error")
	rig.Eventually(t, time.Minute, "a sync works", func() bool {
		_, _, status := v.Try("echo kept >mnt/f; sync mnt")
		return status == 0
	})
	v.Kill()
	v.Mount()
	v.Expect("cat mnt/f", "kept")
	v.Refuse("cat mnt/lost", 1, "Input/output error")
}
