package integration

import (
	"encoding/json"
	"strings"
	"testing"

	"cdmifs/integration/rig"
)

func TestObjectsAndTheirMetadata(t *testing.T) {
	v := mountedJobs(t)
	v.Run(`mkdir -p mnt/a/b; printf This >mnt/a/b/f; cd mnt; put cdmi_value_hash sha-1 a; put cdmi_latency 5 .; put cdmi_latency 7 a/b
		put list '["x"]' a/b/f; put raw 0xff a/b/f; put cdmi_mine kept a/b/f; put cdmi_size 9 a/b/f; touch -d 2001-02-03T04:05:06.5Z a/b/f`)
	v.Remount()
	object := rig.JSON[struct {
		ObjectType, ObjectID, ObjectName, ParentURI, ParentID, CapabilitiesURI string
		Metadata                                                               map[string]json.RawMessage
	}](v.Shell, "get cdmi mnt/a/b/f")
	if object.ObjectType != "application/cdmi-object" || object.ParentURI+object.ObjectName != "/a/b/f" || object.ParentID != v.Run("get cdmi_objectID mnt/a/b") {
		t.Errorf("the object is %+v", object)
	}
	for item, want := range map[string]string{
		"cdmi_size": `"4"`, "cdmi_mtime": `"2001-02-03T04:05:06.500000Z"`, "cdmi_latency": `"7"`, "cdmi_latency_provided": "",
		"cdmi_value_hash_provided": `"SHA160"`, "cdmi_hash": `"` + v.Run("sha1sum <mnt/a/b/f | cut -c-40") + `"`,
		"list": `["x"]`, "raw": `{"org.cdmifs.base64":"/w=="}`, "cdmi_mine": `"kept"`,
	} {
		if got := string(object.Metadata[item]); got != want {
			t.Errorf("%s is %s, want %s", item, got, want)
		}
	}
	v.Expect("getfattr -m - mnt mnt/a mnt/a/b/f | grep ^user | xargs", "user.cdmi_mine user.list user.raw")
	v.Run("get cdmi_hash mnt/a/b/f; echo more >>mnt/a/b/f; setfattr -x user.cdmi_value_hash mnt/a")
	v.Expect("get cdmi_hash mnt/a/b/f", v.Run("sha256sum <mnt/a/b/f | cut -c-64"))
	v.Refuse("put cdmi_hold_id x mnt/a", 1, notPermitted)
	v.Refuse("put cdmi_value_hash crc mnt/a", 1, "Invalid argument")
	v.Expect("get cdmi_read_value mnt"+object.CapabilitiesURI, "true")

	link := "mnt/cdmi_objectid/" + strings.ToLower(object.ObjectID)
	v.Expect("readlink "+link+"; mv mnt/a mnt/longer; readlink "+link+"; head -c4 "+link, "../a/b/f\n../longer/b/f\nThis")
	v.Refuse("rm mnt/longer/b/f; stat "+link, 1, "No such file")
}

func TestAHashCanBeInterrupted(t *testing.T) {
	v := mountedJobs(t)
	v.Refuse("truncate -s 1T mnt/f; timeout .3 getfattr -n user.cdmi_hash mnt/f", 124, "")
	v.Refuse("truncate -s 1P mnt/f; get cdmi_hash mnt/f", 1, "File too large")
}

func TestSpecialNames(t *testing.T) {
	v := mountedJobs(t)
	v.Expect("touch $J/f; mkdir empty mnt/dir; rsync -a --delete empty/ mnt/; ls -A mnt mnt/cdmi_objectid $J mnt/cdmi_capabilities | xargs",
		"mnt: mnt/cdmi_capabilities: container dataobject domain queue mnt/cdmi_jobs: f mnt/cdmi_objectid:")
	v.Refuse("touch mnt/cdmi_capabilities/x", 1, "Read-only")
	v.Refuse("rmdir mnt/cdmi_objectid", 1, notPermitted)
	v.Refuse("mkdir mnt/dir; mv -T mnt/dir mnt/cdmi_objectid", 1, notPermitted)

	v.Remount("-o", "nospecial")
	v.Run("mkdir -p src/{cdmi_jobs,cdmi_objectid}; echo mine | tee src/cdmi_jobs/own >src/cdmi_capabilities; rsync -a --delete src/ mnt/")
	for range 2 {
		v.Same("src", "mnt")
		v.Expect("cdmifs clone mnt/cdmi_jobs mnt/copy; cat mnt/copy/own; echo "+spec("delete", `["/copy"]`)+
			" | cdmifs job submit --wait mnt - >/dev/null; touch -r src mnt", "mine")
		v.Remount()
	}
}
