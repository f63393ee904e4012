package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"cdmifs/integration/rig"
)

// serialized has the fields and the values of the example in CDMI's clause on serialization.
func serialized(top, child string) string {
	return fmt.Sprintf(`{"objectType":"application/cdmi-container","objectID":"00007E7F00102E230ED82694DAA975D2","objectName":"MyContainer/","parentURI":"/",
	"domainURI":%q,"capabilitiesURI":"/cdmi_capabilities/container/","completionStatus":"Complete","metadata":{"com.example.tier":{"a":["b"]},"cdmi_latency":"5"},
	"exports":{"Network/NFSv4":{"identifier":"/users","permissions":"domain"}},"childrenrange":"0-1","children":[
	{"objectType":"application/cdmi-object","objectID":"00007ED900104F67307652BAC9A37C93","objectName":"MyDataObject.txt","domainURI":%q,"mimetype":"text/plain",
	"metadata":{"cdmi_size":"1","cdmi_job_state":"Start","cdmi_hold_id":["a"]},"valuerange":"0-36","valuetransferencoding":"utf-8","value":%q},
	{"objectType":"application/cdmi-queue","objectID":"00007E7F00104BE66AB53A9572F9F51E","objectName":"MyQueue","domainURI":%[1]q,"metadata":{},"queueValues":"0-1",
	"mimetype":["text/plain","text/plain"],"valuetransferencoding":["utf-8","utf-8"],"valuerange":["0-2","0-3"],"value":["red","blue"]}]}`, top, child, example)
}

const usualDomain, myDomain = "/cdmi_domains/default/", "/cdmi_domains/MyDomain/"

func inline(text string, more ...string) string {
	return `{"deserializevalue":"` + b64(text) + `"` + strings.Join(append([]string{""}, more...), ",") + "}"
}

func TestTheExampleOfSerialization(t *testing.T) {
	s, text := rig.Served(t), serialized(usualDomain, usualDomain)
	same(t, s.Want(201, "PUT /box/", inline(text), asContainer).Field("objectID"), "00007E7F00102E230ED82694DAA975D2")
	s.Expect("cat mnt/cdmi_objectid/00007ED900104F67307652BAC9A37C93 mnt/box/MyQueue; getfattr --only-values -n user.com.example.tier mnt/box", example+"red\nblue\n"+`{"a":["b"]}`)
	object := s.Want(200, "GET /box/MyDataObject.txt?metadata", "")
	same(t, object.Field("metadata", "cdmi_job_status")+object.Field("metadata", "cdmi_hold_id")+object.Field("metadata", "cdmi_size"), "37")
	s.Want(201, "PUT /one", `{"serialize":"/box/MyQueue"}`, asObject)
	same(t, s.Want(200, "GET /one", "").Field("metadata", "cdmi_latency"), "5")
	s.Want(400, "PUT /q/", `{"deserialize":"/one"}`, asContainer)
	if id := s.Want(201, "PUT /q", `{"deserialize":"/one"}`, asQueue).Field("objectID"); id == "00007E7F00104BE66AB53A9572F9F51E" {
		t.Error("two objects have one ID")
	}
	s.Want(400, "PATCH /q", `{"deserialize":"/one"}`, asQueue)
	s.Run("echo more >>mnt/box/MyQueue")
	s.Want(204, "PATCH /box/MyQueue", `{"deserialize":"/one"}`, asQueue)
	s.Expect("cat mnt/q mnt/box/MyQueue | xargs", "red blue red blue")

	s.Run("cd mnt/box; rm MyQueue; echo other >MyDataObject.txt; chmod 600 MyDataObject.txt; chmod 700 .; mkdir -p extra/deep")
	childless, _, _ := strings.Cut(text, `,"childrenrange"`)
	s.Want(204, "PATCH /box/", inline(childless+"}"), asContainer)
	s.Expect("ls mnt/box | xargs", "MyDataObject.txt extra")
	s.Want(204, "PATCH /box/", parts(asContainer+"\r\n\r\n"+`{"deserializevalue":"gc0p"}`, "\r\n"+text), asParts)
	s.Expect("cd mnt/box; stat -c %n:%a . * | xargs; cat MyDataObject.txt", ".:700 MyDataObject.txt:600 MyQueue:644\n"+example)
	same(t, s.Want(200, "GET /box/MyQueue", "").Field("objectID"), "00007E7F00104BE66AB53A9572F9F51E")
	s.Want(204, "DELETE /box/", "")
	same(t, s.Want(201, "PUT /again/", inline(text), asContainer).Field("objectID"), "00007E7F00102E230ED82694DAA975D2")
}

func TestTheTableOfDomains(t *testing.T) {
	s := rig.Served(t)
	plain, crossing := s.AddUser("plain", os.Geteuid()), s.AddUser("crossing", os.Geteuid(), "--cross-domain")
	s.Want(201, "PUT "+myDomain, `{"metadata":{"cdmi_domain_enabled":"true"}}`, asDomain)
	const unknown = "/cdmi_domains/unknown/"
	for i, row := range []struct {
		by                         rig.Client
		top, child, given, outcome string
	}{
		{plain, usualDomain, usualDomain, "", usualDomain + usualDomain}, {plain, usualDomain, myDomain, "", ""},
		{plain, unknown, myDomain, usualDomain, usualDomain + usualDomain}, {plain, usualDomain, usualDomain, myDomain, ""},
		{crossing, myDomain, usualDomain, "", myDomain + usualDomain}, {crossing, myDomain, unknown, "", ""},
		{crossing, unknown, usualDomain, myDomain, myDomain + myDomain}, {crossing, usualDomain, usualDomain, unknown, ""},
	} {
		uri, body := fmt.Sprintf("/row%d/", i), inline(serialized(row.top, row.child), fmt.Sprintf(`"domainURI":%q`, row.given))
		if row.outcome == "" {
			row.by.Want(400, "PUT "+uri, body, asContainer)
			s.Want(404, "GET "+uri, "")
			continue
		}
		top := row.by.Want(201, "PUT "+uri, body, asContainer)
		same(t, top.Field("domainURI")+s.Want(200, "GET "+uri+"MyDataObject.txt?domainURI", "").Field("domainURI"), row.outcome)
	}
	same(t, s.Want(200, "GET /cdmi_domains/", "").Field("children"), `["MyDomain/","default/"]`)
	s.Want(204, "PATCH "+myDomain, `{"metadata":{"cdmi_domain_enabled":"false"}}`, asDomain)
	s.Crash()
	plain.Want(403, "GET /row6/MyDataObject.txt", "")
	plain.Holds("/row4/MyDataObject.txt", example)
}

// oddTree makes src with all that POSIX has and CDMI lacks.
func oddTree(v *rig.Volume) {
	rig.NeedRoot(v.T)
	rig.Tree(v.T, v.Dir+"/src", 1, 80)
	v.Run(`cd src; mkdir empty 'q?' $'\377\n' ro; touch 'a"\b' $'\376' .hidden ro/file; mkfifo fifo; mknod null c 1 3; mknod big b 300 70000; ln -s $'/\377' odd; ln fifo fifo2; ln -P odd odd2
		truncate -s 200M sparse; echo x | dd of=sparse bs=1M seek=70 conv=notrunc status=none; head -c 5000 /dev/zero >zeros; ln sparse empty/sparse
		echo su >su; chown 7:8 su ro; chown -h 9:9 odd; chmod 6755 su; setfacl -m u:5:rw su; setfacl -dm g:6:rx d1; chmod 1555 ro; chmod 2750 d2
		setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 su; setfattr -hn trusted.t -v 0x00ff odd
		n=0; for value in 0x00ff '{ "b": 1, "a": [1.0] }' '[' '"q"' ''; do setfattr -n "user.v$((++n))" -v "$value" zeros; done
		for name in org.cdmifs.mode org.cdmifs.base64.YQ $'\377' cdmi_job_state cdmi_queue_type; do setfattr -n "user.$name" -v Start zeros; done
		touch -d '1931-02-03 04:05:06.000000007' empty zeros; touch -hd 2400-01-01 odd`)
}

// respell writes JSON with its fields in a random order, and with space between them.
func respell(out *bytes.Buffer, value json.RawMessage, rng *rand.Rand) {
	var members map[string]json.RawMessage
	var elements []json.RawMessage
	switch {
	case value[0] == '{' && json.Unmarshal(value, &members) == nil:
		names := slices.Sorted(maps.Keys(members))
		out.WriteString("{\r\n")
		for i, at := range rng.Perm(len(names)) {
			quoted, _ := json.Marshal(names[at]) // it is a string
			fmt.Fprintf(out, "%s\t%s : ", ",\r\n"[:min(i, 1)*3], quoted)
			respell(out, members[names[at]], rng)
		}
		out.WriteString(" }")
	case value[0] == '[' && json.Unmarshal(value, &elements) == nil:
		out.WriteString("[ ")
		for i, element := range elements {
			out.WriteString(", "[:min(i, 1)*2])
			respell(out, element, rng)
		}
		out.WriteString(" ]")
	default:
		out.Write(value)
	}
}

func TestExportThenImportKeepsEverything(t *testing.T) {
	v, other, rng := rig.Mounted(t), rig.Mounted(t), rig.Random(t)
	oddTree(v)
	id := v.Run("rsync -aHAXS src/ mnt/; cdmifs export mnt >saved; [ $(stat -c %s saved) -lt 20000000 ]; getfattr --only-values -n user.cdmi_objectID mnt/su")
	v.Run("cdmifs import - " + other.Mnt + " <saved")
	v.Same("src", other.Mnt)
	v.Expect("readlink "+other.Path("cdmi_objectid/"+id), "../su")
	saved, err := os.ReadFile(v.Dir + "/saved")
	must(t, err)
	for round := range 4 {
		var text bytes.Buffer
		respell(&text, saved, rng)
		spelt := append([]byte("\ufeff"), text.Bytes()...)
		if round%2 == 1 {
			spelt, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(text.Bytes())
			must(t, err)
		}
		rig.Write(t, v.Dir+"/respelt", spelt)
		v.Run(fmt.Sprint("cdmifs import respelt ", other.Mnt, "/", round))
		v.Same("src", fmt.Sprint(other.Mnt, "/", round))
	}
	// Over the tree that it came from, an import undoes every change.
	v.Run(`cd mnt; rm -r d3 fifo2 odd; mkdir -p odd/a new/b; rmdir 'q?'; echo a | tee 'q?' su >>d0/e0/f0; setfattr -x user.v1 zeros; chmod 700 ro; ln zeros z; cdmifs import ../saved .`)
	v.Same("src", "mnt")
	v.Expect("getfattr --only-values -n user.cdmi_objectID mnt/su", id)
}

func TestAFailedImportChangesNothing(t *testing.T) {
	v := rig.Mounted(t)
	rig.Tree(t, v.Path("tree"), 1, 300)
	v.Run(`cdmifs export mnt/tree >saved; rm -r mnt/tree/d1; echo new >mnt/tree/d6/new; cp -a mnt/tree before; head -c -9 saved >short`)
	files := v.Status().Files
	for name, cause := range map[string]string{"..": "objectName", "../x": "objectName", "/x": "objectName", "": "objectName", "a\\\\u0000": "objectName", "f299": "twice", "cdmi_snapshots": "reserved"} {
		v.Run(`sed 's|"objectName":"f264"|"objectName":"` + name + `"|' saved >bad`)
		v.Refuse("cdmifs import bad mnt/new", 1, cause)
	}
	v.Refuse("cdmifs import short mnt/new", 1, "line ")
	v.Refuse("cdmifs import short mnt/tree", 1, "line ")
	v.Refuse("cdmifs import saved mnt/tree/d2", 1, "name a new one")
	v.Refuse("echo '{}' | cdmifs import - mnt/new", 1, "objectType")
	v.Run("mkdir mnt/tree/z mnt/tree/z/cdmi_snapshots/a")
	v.Refuse("cdmifs import saved mnt/tree", 1, "has snapshots")
	v.Run("cdmifs snapshot delete mnt/tree/z a; rmdir mnt/tree/z; touch -r before mnt/tree; cdmifs retain --hold a mnt/tree/d6/new")
	v.Refuse("cdmifs import saved mnt/tree", 1, "held")
	v.Same("before", "mnt/tree")
	if v.Expect("ls mnt", "tree"); v.Status().Files != files {
		t.Errorf("%d files became %d", files, v.Status().Files)
	}
}

func TestAKillLeavesAnImportOrADeletionWholeOrAbsent(t *testing.T) {
	t.Parallel()
	s, rng := rig.Served(t), rig.Random(t)
	withJobs(s.Volume).largeTree("tree", 5)
	s.Run("cdmifs export mnt/tree >saved; cp -a mnt/tree whole")
	for round := range 9 {
		s.Run("rm -rf mnt/new; [ -e mnt/tree ] || cdmifs import saved mnt/tree; rm -rf mnt/tree/copy5; touch mnt/tree/extra; sync mnt")
		// The syncs commit whatever is half done.
		work := s.Command("(while sync mnt; do :; done) & " + []string{
			"cdmifs import saved mnt/new", "cdmifs import saved mnt/tree", `curl -su "admin:$CDMIFS_PASSWORD" -X DELETE $URL/tree/`,
		}[round%3])
		must(t, work.Start())
		time.Sleep(time.Duration(rng.IntN([]int{500, 1200, 150}[round%3])) * time.Millisecond)
		s.Kill()
		_, _ = work.Cancel(), work.Wait() // it is killed
		s.Mount()
		s.Run(`[ ! -e mnt/new ] || diff -r whole mnt/new
			if [ -e mnt/tree/extra ]; then [ $(find mnt/tree -type f | wc -l) = 3201 ]; elif [ -e mnt/tree ]; then diff -r whole mnt/tree; fi`)
	}
}

func TestAnImportGainsAUserNothing(t *testing.T) {
	v := rig.Mounted(t, "-o", "allow_other")
	oddTree(v)
	v.Run("rsync -aHAXS src/ mnt/all/; mkdir -m 777 mnt/pub; cdmifs export mnt/all >devices; rm mnt/all/{null,big}; cdmifs export mnt/all >saved")
	user := v.As(4001)
	user.Refuse("cdmifs import devices mnt/pub/a", 1, "device")
	user.Refuse("cdmifs import saved mnt/a", 1, "permission denied")
	user.Run("cdmifs import saved mnt/pub/a; cdmifs export mnt/all 2>&1 >/dev/null | grep -q 'left out 1 object'")
	v.Expect(`cd mnt/pub; find a ! -uid 4001 -o ! -gid 4001 -o -type f -perm /6000; getfattr -Rhm '^(trusted|security)' a; ls`, "a")
}

func TestSerializationByJobs(t *testing.T) {
	v := mountedJobs(t)
	rig.Tree(t, v.Path("tree"), 1, 60)
	v.Expect("run a "+spec("serialize", `["/tree/"]`, cloneTo("/saved"))+"; run b "+spec("deserialize", `["/saved"]`, cloneTo("/back/")), "CompleteComplete")
	v.Same("mnt/tree", "mnt/back")
	v.Expect("run c "+spec("serialize", `["/tree/"]`, cloneTo("/saved")), "Error: 1 of 1 targets failed")
}

func TestADeserializeThatIsKilledInItsMergeCompletes(t *testing.T) {
	t.Parallel()
	v := mountedJobs(t)
	v.Run("mkdir mnt/tree mnt/back; cd mnt/tree; seq 8000 | xargs touch; cdmifs export . >../saved; sync ..")
	v.Run("start a " + spec("deserialize", `["/saved"]`, cloneTo("/back/")) + `
		until [ -n "$(find mnt/back -mindepth 1 -print -quit)" ]; do :; done; sync mnt`)
	v.Kill()
	v.Mount()
	v.Expect("cdmifs job wait $J/a; get cdmi_job_status $J/a", "Complete")
	v.Expect("ls mnt/back | wc -l", "8000")
}

func TestAResumedSerializationTakesNoOtherFileForItsOwn(t *testing.T) {
	t.Parallel()
	v := mountedJobs(t)
	// The job would take a minute over these 16 GiB, and so is paused before its end.
	v.Run(`mkdir mnt/tree; head -c 32M /dev/urandom >mnt/tree/0
		for i in $(seq 9); do cdmifs clone mnt/tree mnt/half; mv mnt/half mnt/tree/$i; done`)
	v.Run("start a " + spec("serialize", `["/tree/"]`, cloneTo("/saved")) + `
		until [ "$(get org.cdmifs.job_objects $J/a)" != 0 ]; do :; done; put cdmi_job_state Pause $J/a`)
	v.Run("echo mine >mnt/saved; put cdmi_job_state Start $J/a")
	v.Refuse("cdmifs job wait $J/a", 1, "exists")
	v.Expect("cat mnt/saved", "mine")
}
