package integration

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"cdmifs/integration/rig"
)

// Every route is tried by everyone on ann's things: her group may read them, and others may not enter.
func TestWhoMayDoWhat(t *testing.T) {
	rig.NeedRoot(t)
	s := rig.Served(t)
	users := []rig.Client{s.AddUser("other", 4003), s.AddUser("reader", 4002, "--groups 4001"), s.AddUser("ann", 4001), s.AddUser("boss", 4004, "--admin")}
	const other, reader, owner, admin = 0, 1, 2, 3
	routes := []struct {
		least                 int
		request, body, header string
	}{
		{reader, "GET /ann/", "", ""}, {reader, "GET /ann/file", "", ""}, {reader, "HEAD /ann/file", "", ""}, {reader, "GET /ann/file?metadata", "", ""},
		{reader, "GET /cdmi_objectid/FILE", "", ""}, {reader, "GET /ann/file?fingerprintmap", "", ""}, {reader, "GET /ann/queue", "", ""}, {reader, "GET /ann/link", "", ""},
		{reader, "GET /ann/file", "", "Accept: multipart/mixed"}, {reader, "GET /ann/cdmi_snapshots/s/file", "", ""}, {reader, "GET /ann/?org.cdmifs.canonical", "", ""},
		{reader, "POST /ann/dir?org.cdmifs.mirror=list", "\x00", ""}, {reader, "PUT /pub/new", `{"copy":"/cdmi_objectid/FILE"}`, asObject},
		{reader, "PUT /pub/new/", `{"copy":"/ann/dir/"}`, asContainer}, {reader, "PUT /pub/new", `{"serialize":"/ann/"}`, asObject},
		{reader, "PUT /pub/new", `{"deserialize":"/ann/saved"}`, asObject}, {reader, "POST /pub/queue", `{"copy":"/ann/queue"}`, asQueue},
		{owner, "GET /ann/private", "", ""}, {owner, "PUT /pub/new", `{"copy":"/ann/private"}`, asObject}, {owner, "PUT /pub/new/", `{"copy":"/ann/"}`, asContainer},
		{owner, "PUT /ann/file", "x", ""}, {owner, "PUT /cdmi_objectid/FILE", "x", ""}, {owner, "PATCH /ann/file", "x", "Content-Range: bytes 0-0/*"},
		{owner, "PUT /ann/file", "x", "X-CDMI-Partial: upload-id=a"}, {owner, "PATCH /ann/file", `{"fingerprintmap":[]}`, asObject},
		{owner, "PATCH /ann/file", `{"metadata":{"a":"b"}}`, asObject}, {owner, "PATCH /ann/file", `{"mimetype":"a/b"}`, asObject}, {owner, "PATCH /ann/file", `{"copy":"/pub/file"}`, asObject},
		{owner, "PATCH /ann/", `{"metadata":{"cdmi_latency":"1"}}`, asContainer}, {owner, "PATCH /ann/", `{"snapshot":"t"}`, asContainer},
		{owner, "PATCH /ann/dir/", `{"copy":"/pub/dir/"}`, asContainer}, {owner, "PUT /ann/new", "x", ""}, {owner, "PUT /ann/new/", "", ""}, {owner, "POST /ann/", "x", ""},
		{owner, "PUT /ann/new", "{}", asQueue}, {owner, "PUT /ann/new", `{"reference":"/a"}`, asObject}, {owner, "PUT /pub/new", `{"move":"/ann/file"}`, asObject},
		{owner, "PUT /ann/new", `{"move":"/pub/file"}`, asObject}, {owner, "POST /cdmi_objectid/", `{"move":"/ann/file"}`, asObject},
		{owner, "PUT /ann/new?org.cdmifs.canonical", `{"objectType":"application/cdmi-object","value":""}`, ""}, {owner, "POST /ann/queue", `{"value":["a"]}`, asQueue},
		{owner, "POST /pub/queue", `{"move":"/ann/queue"}`, asQueue}, {owner, "POST /pub/queue", `{"move":"/ann/file"}`, asQueue}, {owner, "DELETE /ann/queue?value", "", ""},
		{owner, "DELETE /ann/file", "", ""}, {owner, "DELETE /cdmi_objectid/FILE", "", ""}, {owner, "DELETE /ann/dir/", "", ""}, {owner, "DELETE /ann/cdmi_snapshots/s/", "", ""},
		{owner, "PATCH /pub/anns", `{"metadata":{"cdmi_job_state":"Pause"}}`, asObject}, {owner, "PATCH /pub/anns", `{"metadata":{"cdmi_retention_autodelete":"true"}}`, asObject},
		{admin, "PATCH /ann/file", `{"metadata":{"cdmi_owner":"7"}}`, asObject}, {admin, "PUT /cdmi_domains/new/", "{}", asDomain}, {admin, "PUT /new", "x", ""},
	}
	s.Run(`cd mnt; mkdir -p seed/{ann/dir,pub/dir}; cd seed; echo a | tee ann/{file,private,dir/file} pub/file >/dev/null; ln -s file ann/link
		cdmifs export pub/file >ann/saved; echo '{"cdmi_job_action":"delete","cdmi_job_target":[]}' >pub/anns
		chown -hR 4001:4001 ann pub/anns; chmod 750 ann; chmod 600 ann/private; chmod -R a+w pub`)
	for _, route := range routes {
		for _, name := range []string{"ann", "pub"} {
			s.Do("DELETE /ann/cdmi_snapshots/s/", "")
			s.Do("DELETE /ann/cdmi_snapshots/t/", "")
			s.Do("DELETE /"+name+"/", "")
			s.Want(201, "PUT /"+name+"/", `{"copy":"/seed/`+name+`/"}`, asContainer)
		}
		users[owner].Want(201, "PUT /ann/queue", "{}", asQueue)
		users[owner].Want(204, "POST /ann/queue", "a")
		users[owner].Want(204, "PATCH /ann/", `{"snapshot":"s"}`, asContainer)
		s.Want(201, "PUT /pub/queue", "{}", asQueue)
		s.Run("chmod 666 mnt/pub/queue")
		withID := strings.NewReplacer("FILE", s.Do("GET /ann/file?objectID", "").Field("objectID"))
		request, body, headers := withID.Replace(route.request), withID.Replace(route.body), []string{cmp.Or(route.header, "Accept: */*")}
		method, uri, _ := strings.Cut(request, " ")
		if code := rig.Send(method, s.URL+uri, strings.NewReader(body), func(*http.Request) {}, headers...).Code; code != 401 {
			t.Errorf("%s with no user: status %d", request, code)
		}
		for rank, user := range users[:route.least+1] {
			if reply := user.Do(request, body, headers...); (rank == route.least) != (reply.Code >= 200 && reply.Code < 400) || (reply.Code > 403 || reply.Code == 401) {
				t.Errorf("%s with %s as %s: status %d: %.200s", request, body, user.Name, reply.Code, reply.Body)
			}
		}
	}
	users[reader].Want(201, "PUT /pub/export", `{"serialize":"/ann/"}`, asObject)
	s.Run(`grep -q '"file"' mnt/pub/export; [ $(grep -c private mnt/pub/export) = 0 ]; [ $(stat -c %u.%a mnt/pub/export) = 4002.600 ]`)
	users[other].Want(403, "GET "+strings.TrimPrefix(users[owner].Want(201, "POST /cdmi_objectid/", "x").Header.Get("Location"), s.URL), "")
}

func TestLogins(t *testing.T) {
	s := rig.Served(t)
	try := func(name, password string, headers ...string) int {
		return rig.Send("PUT", s.URL+"/cdmi_jobs/a", nil, func(r *http.Request) { r.SetBasicAuth(name, password) }, headers...).Code / 100 * 100
	}
	s.Run(`printf '\377\376p\0w\0\r\0\n\0' | cdmifs user add mnt ann --uid 0 --password-stdin; [ -z "$(grep -rlF "$CDMIFS_PASSWORD" "$STORE"/{meta,packs,cdmifs.log})" ]`)
	same(t, fmt.Sprint(try("ann", "pw"), try("ann", "pw", "Origin: https://example.invalid"), try("", ""), try("nobody", "pw")), "200 400 400 400")
	s.Run("echo new | cdmifs user password mnt ann --password-stdin")
	same(t, fmt.Sprint(try("ann", "pw"), try("ann", "new")), "400 200")
	s.Run("cdmifs user remove mnt ann")
	same(t, fmt.Sprint(try("ann", "new")), "400")
	guesses := 0
	for guesses < 40 && rig.Send("GET", s.URL, nil, func(r *http.Request) { r.SetBasicAuth("root", "guess") }).Code == 401 {
		guesses++
	}
	if s.Want(200, "GET /", ""); guesses < 10 || guesses == 40 {
		t.Errorf("%d guesses were answered", guesses)
	}
	s.Refuse("cdmifs user add mnt a --uid 1 --password-stdin </dev/null", 1, "empty")
	s.Refuse("echo a | cdmifs user add mnt admin --uid 1 --password-stdin", 1, "exists")
	s.Refuse("echo a | cdmifs user add mnt a:b --uid 1 --password-stdin", 1, "colon")
	s.Want(431, "GET /", "", "Long: "+strings.Repeat("x", 80<<10))
	s.Unmount()
	s.Expect(`echo a | cdmifs user add "$STORE" bob --uid 7 --password-stdin; cdmifs user list "$STORE" | cut -d' ' -f1 | xargs`, "NAME admin bob")
}

func TestTooManyConnectionsAreTurnedAway(t *testing.T) {
	s := rig.Served(t)
	var last net.Conn
	for range 1030 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(s.URL, "http://"))
		must(t, err)
		defer func() { _ = conn.Close() }() // nothing was sent
		last = conn
	}
	must(t, last.SetDeadline(time.Now().Add(5*time.Second)))
	said, _ := io.ReadAll(last) // it is looked at
	same(t, string(said[:min(len(said), 12)]), "HTTP/1.1 503")
}

func TestServeWithTLS(t *testing.T) {
	v := rig.New(t)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "test"}, NotBefore: time.Now().Add(-time.Hour),
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	secret, err := x509.MarshalECPrivateKey(key)
	must(t, err)
	rig.Write(t, v.Dir+"/cert", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))
	rig.Write(t, v.Dir+"/key", pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: secret}))
	v.Refuse(`cdmifs serve "$STORE" --listen :0`, 1, "--insecure-http")
	v.Refuse(`cdmifs serve "$STORE" --listen 0 --tls-cert cert`, 2, "tls-key")
	v.Run(`[ ! -e "$STORE" ]; cdmifs serve "$STORE" --background --listen 0 --tls-cert cert --tls-key key; trap 'cdmifs umount "$STORE"' EXIT
		export CDMIFS_USER=a CDMIFS_PASSWORD=b; echo b | cdmifs user add "$STORE" a --uid $UID --password-stdin
		url=$(cdmifs status "$STORE" | grep -o 'https.*')
		[[ $(cdmifs push key ${url}key 2>&1) = *SSL_CERT_FILE* ]]
		curl -sf --cacert cert -u a:b -T - ${url}cert <cert; SSL_CERT_FILE=cert cdmifs pull ${url}cert back; cmp cert back
		[[ $(cdmifs mount "$STORE" mnt 2>&1) = *'which serves it'* ]]`)
}
