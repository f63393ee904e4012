package integration

import (
	"fmt"
	"strings"
	"testing"

	"cdmifs/integration/rig"
)

func ace(kind, who, flags, mask string) string {
	return fmt.Sprintf(`{"acetype":%q,"identifier":%q,"aceflags":%q,"acemask":%q}`, kind, who, flags, mask)
}

func aclOf(entries ...string) string {
	return `"metadata":{"cdmi_acl":[` + strings.Join(entries, ",") + `]}`
}

var ownerOnly = aclOf(ace("ALLOW", "OWNER@", "NO_FLAGS", "ALL_PERMS"))

func foreignFile(name, metadata string) string {
	return fmt.Sprintf(`{"objectType":"application/cdmi-object","objectName":%q,"value":"secret",%s}`, name, metadata)
}

// foreignBox has its metadata after its children.
func foreignBox(name, metadata string, children ...string) string {
	return fmt.Sprintf(`{"objectType":"application/cdmi-container","objectName":"%s/","children":[%s],%s}`,
		name, strings.Join(children, ","), metadata)
}

func TestAnImportedACLLeavesNothingOpen(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	ann := s.AddUser("ann", 2001)
	bob := s.AddUser("bob", 2002)
	s.Run("mkdir -m 777 mnt/p; setfacl -dm u:2002:rwx mnt/p")
	const inherit, none = "OBJECT_INHERIT, CONTAINER_INHERIT", `"metadata":{}`
	everyone := ace("ALLOW", "EVERYONE@", inherit, "READ")
	tree := foreignBox("t", none,
		foreignFile("free", none),
		foreignFile("private", ownerOnly),
		foreignFile("public", aclOf(ace("0x00", "AUTHENTICATED@", "0x00", "0x00000009"))),
		foreignFile("denied", aclOf(ace("DENY", "bob", "NO_FLAGS", "READ"), everyone)),
		foreignFile("garbled", `"metadata":{"cdmi_acl":"owner"}`),
		`{"objectType":"application/cdmi-queue","objectName":"queue","value":["secret"],`+ownerOnly+`}`,
		foreignBox("closed", ownerOnly, foreignFile("in", none)),
		foreignBox("listed", aclOf(ace("ALLOW", "EVERYONE@", "NO_FLAGS", "READ")), foreignFile("in", none)),
		foreignBox("open", aclOf(everyone), foreignFile("in", none)),
	)
	reply := ann.Want(201, "PUT /p/inline/", inline(tree), asContainer)
	if warning := reply.Header.Get("X-Cdmifs-Warning"); !strings.Contains(warning, "cdmi_acl of 8 objects") {
		t.Errorf("the warning is %q", warning)
	}
	ann.Want(201, "PUT /p/tree.json", tree)
	ann.Want(201, "PUT /p/stored/", `{"deserialize":"/p/tree.json"}`, asContainer)
	ann.Want(201, "PUT /p/copied/", `{"copy":"/p/inline/"}`, asContainer)
	s.Run(`cdmifs import mnt/p/tree.json mnt/p/command
		echo '{"cdmi_job_action":"org.cdmifs.deserialize","cdmi_job_target":["/p/tree.json"],
			"cdmi_job_action_params":{"destination":"/p/job"}}' >job; cdmifs job wait "$(cdmifs job submit mnt job)"`)
	for _, top := range []string{"inline", "stored", "copied", "command", "job"} {
		for _, name := range []string{"private", "denied", "garbled", "queue", "closed/", "closed/in", "listed/in"} {
			bob.Want(403, "GET /p/"+top+"/"+name, "")
		}
		for _, name := range []string{"free", "public", "listed/", "open/in"} {
			bob.Want(200, "GET /p/"+top+"/"+name, "")
		}
		bob.Want(403, "PUT /p/"+top+"/public", "changed")
	}
	ann.Holds("/p/inline/private", "secret")

	// The default ACL of /p/ opens neither a copy nor a serialized form.
	ann.Want(201, "PUT /p/copy", `{"copy":"/p/inline/closed/in"}`, asObject)
	ann.Want(201, "PUT /p/form", `{"serialize":"/p/inline/"}`, asObject)
	bob.Want(403, "GET /p/copy", "")
	bob.Want(403, "GET /p/form", "")
}

func TestAnImportedACLDoesNotLandOnWhatIsOpen(t *testing.T) {
	s := rig.Served(t)
	s.Run("mkdir mnt/box mnt/empty; echo old >mnt/box/file")
	id := s.Want(200, "GET /box/?objectID", "").Field("objectID")
	update := inline(foreignBox("box", `"objectID":"`+id+`"`, foreignFile("file", ownerOnly)))
	s.Want(403, "PUT /box/", update, asContainer)
	s.Want(403, "PUT /empty/?org.cdmifs.canonical", foreignBox("box", ownerOnly))
	s.Want(201, "PUT /closed/", inline(foreignBox("box", ownerOnly, foreignFile("file", ownerOnly))), asContainer)
	s.Want(403, "PUT /box/", `{"copy":"/closed/"}`, asContainer)
	s.Want(403, "PUT /box/file", `{"copy":"/closed/file"}`, asObject)
	s.Want(403, "PUT /box/file", `{"serialize":"/closed/file"}`, asObject)
	s.Holds("/box/file", "old\n")
	s.Run("chmod go= mnt/box/file")
	s.Want(204, "PUT /box/", update, asContainer)
	s.Expect("stat -c %a mnt/box/file; cat mnt/box/file", "600\nsecret")

	// An attribute that cdmifs exported leaves the mode alone. One that was added elsewhere does not.
	s.Run(`echo x >mnt/inert; echo x >mnt/bare; setfattr -n user.cdmi_acl -v '[ ]' mnt/inert
		cdmifs export mnt/inert | cdmifs import - mnt/same
		cdmifs export mnt/bare | sed 's/"metadata":{/&"cdmi_acl":[],/' | cdmifs import - mnt/edited`)
	s.Expect("stat -c %a mnt/same mnt/edited | xargs", "644 600")
}

func TestAnImportSaysWhatItDidNotKeep(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	ann := s.AddUser("ann", 2001)
	s.Run(`mkdir -m 777 mnt/p; mkdir mnt/tree; touch mnt/tree/su; chmod 4755 mnt/tree/su
		cdmifs retain mnt/tree --hold h`)
	warnings := func(c rig.Client, name, form string) string {
		reply := c.Want(201, "PUT /p/"+name+"?org.cdmifs.canonical", form)
		return strings.Join(reply.Header.Values("X-Cdmifs-Warning"), "\n")
	}
	ours := s.Want(200, "GET /tree/?org.cdmifs.canonical", "").Body
	theirs := foreignFile("f", `"metadata":{"cdmi_owner":"jdoe","cdmi_versioning":"value",
		"cdmi_versioning_provided":"value","cdmi_retention_period":"2020-01-01T00:00:00Z/2100-01-01T00:00:00Z"}`)
	for said, wanted := range map[string][]string{
		warnings(s.Client, "a", ours):   {"holds of 1 object"},
		warnings(ann, "b", ours):        {"holds of 1 object", "owner of 2 objects", "setuid"},
		warnings(s.Client, "c", theirs): {"retention", "owner of 1 object", "versions"},
	} {
		lines := strings.Split(said, "\n")
		for i, word := range wanted {
			if len(lines) != len(wanted) || !strings.Contains(lines[i], word) {
				t.Errorf("the warnings are %q; want %q", said, wanted)
			}
		}
	}
	same(t, warnings(ann, "d", emptyObject), "")
	same(t, s.Want(200, "GET /p/c?metadata=cdmi_version", "").Body, `{"metadata":{"cdmi_versioning":"value"}}`)
	s.Expect("cdmifs export mnt/tree | cdmifs import - mnt/again 2>&1 | grep -c 'holds of 1 object'", "1")
}
