package integration

import (
	"bufio"
	"io"
	"net/http"
	"strings"
	"testing"

	"cdmifs/integration/rig"
)

func TestRefusedWritesLeaveNoTrace(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	s.Run("mkdir -m 777 mnt/p")
	ann, bob := s.AddUser("ann", 2001), s.AddUser("bob", 2002)
	for _, uri := range []string{"/p/empty/", "/p/shared/"} {
		ann.Want(201, "PUT "+uri, "")
	}
	ann.Want(201, "PUT /p/shared/keep", "old")
	ann.Want(201, "PUT /p/q", "{}", asQueue)
	ann.Want(204, "PATCH /p/shared/", `{"snapshot":"s"}`, asContainer)
	s.Run("chmod 777 mnt/p/shared")
	const look = `cdmifs export mnt/p | sed 's/"[a-z._]*atime":"[^"]*"//g'; getfattr -n user.cdmi mnt/p/q`
	before := s.Run(look)

	ann.Want(400, "PUT /p/shared/keep", `{"valuetransferencoding":"utf-8","value":"new","metadata":{"cdmi_job_state":"Bogus"}}`, asObject)
	ann.Want(400, "PUT /p/shared/keep", `{"valuetransferencoding":"utf-8","value":"no job","metadata":{"cdmi_job_state":"Start"}}`, asObject)
	bob.Want(403, "PUT /p/shared/", `{"copy":"/p/empty/","metadata":{"cdmi_hold_id":["h"]}}`, asContainer)
	ann.Want(400, "PUT /p/moved", `{"move":"/p/shared/keep","metadata":{"cdmi_job_state":"Start"}}`, asObject)
	ann.Want(409, "PATCH /p/shared/", `{"snapshot":"s","metadata":{"x":"1"}}`, asContainer)
	ann.Want(400, "PATCH /p/q", `{"metadata":{"cdmi_scope_specification":[],"cdmi_results_specification":"","cdmi_queue_type":"bogus"}}`, asQueue)
	ann.Want(400, "PATCH /p/shared/?metadata=colour", `{"copy":"/p/empty/"}`, asContainer)
	ann.Want(412, "POST /p/shared/", "x", `If-Match: "x"`)
	whole := ann.Want(200, "GET /p/shared/keep?org.cdmifs.canonical", "").Body
	ann.Want(412, "PUT /p/shared/keep?org.cdmifs.canonical", whole, "If-None-Match: *")
	for _, fields := range []string{"metadata", "valuetransferencoding&valuerange&value=1-2", "metadata&valuetransferencoding&valuerange&value=0-1"} {
		ann.Want(400, "PUT /p/shared/keep?org.cdmifs.canonical", ann.Want(200, "GET /p/shared/keep?objectType&objectID&"+fields, "").Body)
	}
	same(t, s.Run(look), before)
}

func TestWritesFindTheirPlaceAfterTheBody(t *testing.T) {
	s := rig.Served(t)
	slowly := func(request, body, meanwhile string, headers ...string) int {
		conn := s.Dial(request, append(headers, "Expect: 100-continue", "Content-Length: 20")...)
		replies := bufio.NewReader(conn)
		_, err := http.ReadResponse(replies, nil) //nolint:bodyclose // it has none
		rig.Must(t, err)
		s.Run(meanwhile)
		_, err = io.WriteString(conn, body+strings.Repeat(" ", 20-len(body)))
		rig.Must(t, err)
		reply, err := http.ReadResponse(replies, nil) //nolint:bodyclose // the connection is closed
		rig.Must(t, err)
		return reply.StatusCode
	}
	s.Run("echo old >mnt/a; mkdir mnt/box mnt/empty")
	tag := s.Want(200, "GET /box/", "").Header.Get("ETag")
	got := [...]int{
		slowly("PUT /a", "one", "mv mnt/a mnt/backup"),
		slowly("PUT /a", "two", "mv mnt/a mnt/first; echo other >mnt/b; mv mnt/b mnt/a"),
		slowly("PUT /box/", `{"copy":"/empty/"}`, "echo child >mnt/box/child", asContainer, "If-Match: "+tag),
	}
	if got != [...]int{201, 204, 412} {
		t.Errorf("the statuses are %v", got)
	}
	s.Expect("cat mnt/backup mnt/first mnt/a mnt/box/child | xargs", "old one two child")
}

func TestWholeTreesKeepToRights(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	ann, bob := s.AddUser("ann", 2001), s.AddUser("bob", 2002)
	s.Run(`cd mnt; mkdir -m 777 p; cd p; mkdir -p own/ro open closed; echo a >own/ro/a; echo s >closed/s; chown -R 2001:2001 own closed
		chmod 555 own/ro; chmod 700 closed; echo root >own/secret; chmod 600 own/secret`)

	ann.Want(204, "PUT /p/own/?org.cdmifs.canonical", ann.Want(200, "GET /p/own/?org.cdmifs.canonical", "").Body)
	s.Expect("cat mnt/p/own/secret mnt/p/own/ro/a | xargs; stat -c %a mnt/p/own/ro", "root a\n555")

	id := ann.Want(201, "POST /cdmi_objectid/", `{"move":"/p/closed/s"}`, asObject).Field("objectID")
	bob.Want(403, "GET /cdmi_objectid/"+id, "")
	ann.Want(204, "PUT /p/closed/", `{"copy":"/p/open/"}`, asContainer)
	s.Expect("stat -c %a mnt/p/closed", "700")

	s.Want(201, "PUT /cdmi_domains/d/", `{"metadata":{"cdmi_domain_enabled":"true"}}`, asDomain)
	s.Want(201, "PUT /p/closed/x", `{"domainURI":"/cdmi_domains/d/"}`, asObject)
	ann.Want(201, "PUT /p/twin/", `{"copy":"/p/closed/"}`, asContainer)
	same(t, ann.Want(200, "GET /p/twin/x", "", wantObject).Field("domainURI"), "/cdmi_domains/default/")
	s.Want(204, "PUT /cdmi_domains/d/", `{"metadata":{"cdmi_domain_enabled":"false"}}`, asDomain)
	ann.Want(400, "PUT /p/third/", `{"copy":"/p/closed/"}`, asContainer)
	ann.Want(403, "PUT /p/closed/", `{"copy":"/p/open/"}`, asContainer)
	ann.Want(403, "DELETE /p/closed/", "")
}

func TestImportsThatWouldFillTheMemory(t *testing.T) {
	s := rig.Served(t)
	const box = `{"objectType":"application/cdmi-container","objectName":"a/",`
	var nulls strings.Builder
	for _, letter := range "abcdefghijklmnopqrst" {
		nulls.WriteString(`"` + strings.Repeat(string(letter), 1000) + `":null,`)
	}
	s.Want(413, "PUT /deep?org.cdmifs.canonical", strings.Repeat(box+nulls.String()+`"children":[`, 840))
	s.Want(413, "PUT /wide?org.cdmifs.canonical", box+`"metadata":{"x":[`+strings.Repeat(`{"":0},`, 100_000)+`0]}}`)
}
