package cdmihttp

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// routeSystem serves what is no file: capabilities, domains, and POST to /cdmi_objectid/. A real entry of such a name comes first.
func (x *exchange) routeSystem() (served bool, err error) {
	top, rest, _ := strings.Cut(x.uri[1:], "/")
	if !strings.HasPrefix(top, "cdmi_") {
		return false, nil
	}
	_, err = x.Objects.Volume.Lookup(store.Root, top)
	if err == nil || errors.Is(err, store.ErrNameTooLong) || errors.Is(err, store.ErrInvalid) {
		return false, nil
	}
	if !objects.IsAbsent(err) {
		return true, err
	}
	uri := x.uri
	if top == store.PathlessName && rest == "" {
		if x.r.Method != http.MethodPost {
			return true, objects.Invalid("%s takes POST, or an ID after it", cdmi.IDPrefix)
		}
		attr, err := x.Objects.Volume.Attr(store.Pathless)
		if err != nil {
			return true, err
		}
		return true, x.post(objects.Found{Attr: attr})
	} else if top == store.PathlessName {
		id, below, _ := strings.Cut(rest, "/")
		uri, err = x.systemURI(id)
		if err != nil {
			return true, err
		}
		if uri == "" {
			return false, nil
		}
		uri += below
	}
	switch uri = objects.DomainURI(uri); {
	case strings.HasPrefix(uri, "/"+objects.CapabilitiesName+"/"):
		return true, x.capability(uri)
	case strings.HasPrefix(uri, objects.DomainsURI):
		return true, x.domain(uri)
	}
	return false, nil
}

// systemURI returns that of the capability or the domain that has an ID, or "".
func (x *exchange) systemURI(id string) (string, error) {
	number, ours := cdmi.InodeOf(id, x.Objects.Volume.ID())
	if capability, found := x.Objects.Capability(store.Ino(number)); found && ours {
		return capability.URI, nil
	}
	if !ours || store.Ino(number) < store.FrontIno {
		return "", nil
	}
	all, err := x.Objects.Domains()
	if err != nil {
		return "", err
	}
	for uri := range all {
		if strings.EqualFold(id, string(x.Objects.DomainID(uri))) {
			return uri, nil
		}
	}
	return "", nil
}

func (x *exchange) readSystem(kind cdmi.MediaType, fields cdmi.Metadata, children []string) error {
	if !strings.HasSuffix(x.uri, "/") {
		return x.addSlash()
	} else if _, err := x.formFor(kind); err != nil {
		return err
	}
	if err := x.checkSystemConditions(true); err != nil {
		return err
	}
	return x.replyDocument(http.StatusOK, kind, x.query, func(d *document) error {
		d.putWanted(fields)
		return d.putNames(children)
	})
}

func (x *exchange) capability(uri string) error {
	if !x.isRead() {
		return objects.Invalid("capabilities are read-only")
	}
	for ino := objects.CapabilitiesIno; ; ino++ {
		capability, found := x.Objects.Capability(ino)
		if !found {
			return store.ErrNotFound
		} else if capability.URI == uri {
			fields, _ := cdmi.AsObject(capability.Document)
			children, _ := cdmi.Words(fields["children"]) // it is ours
			delete(fields, "children")
			delete(fields, "childrenrange")
			return x.readSystem(cdmi.CapabilityType, fields, children)
		}
	}
}

func (x *exchange) domainFields(uri string, metadata cdmi.Metadata) cdmi.Metadata {
	parent, parentID := objects.ParentDomain(uri), x.Objects.ID(store.Root)
	if uri != objects.DomainsURI {
		parentID = x.Objects.DomainID(parent)
	}
	return cdmi.Metadata{
		"objectType": cdmi.Encode(cdmi.DomainType), "objectID": cdmi.Encode(x.Objects.DomainID(uri)), "objectName": cdmi.Text(path.Base(uri) + "/"),
		"parentURI": cdmi.Text(parent), "parentID": cdmi.Encode(parentID), "domainURI": cdmi.Text(uri),
		"capabilitiesURI": cdmi.Text("/" + objects.CapabilitiesName + "/domain/"), "metadata": metadata.Raw(),
	}
}

func (x *exchange) domain(uri string) error {
	all, err := x.Objects.Domains()
	switch {
	case err != nil:
		return err
	case all[uri] == nil && x.r.Method != http.MethodPut:
		return objects.Because(store.ErrNotFound, "there is no domain %.300q", uri)
	case x.isRead():
		return x.readSystem(cdmi.DomainType, x.domainFields(uri, all[uri]), objects.Subdomains(all, uri))
	case x.r.Method != http.MethodPut && x.r.Method != http.MethodPatch:
		return objects.Invalid("a domain is never deleted; an admin can set its cdmi_domain_enabled to false")
	}
	return x.putDomain(uri)
}

func (x *exchange) readDomain() (*body, error) {
	kind, _, err := x.contentType()
	if err != nil {
		return nil, err
	}
	if kind != cdmi.DomainType || !strings.HasSuffix(x.uri, "/") {
		return nil, objects.Invalid("a domain is made with %s, at a URI that ends in a slash", cdmi.DomainType)
	}
	if err := x.query.allowOnly("a domain", "metadata"); err != nil {
		return nil, err
	}
	if err := x.checkEmptyArguments(); err != nil {
		return nil, err
	}
	if err := x.checkWhole("a domain"); err != nil {
		return nil, err
	}
	input, err := x.openBody()
	if err != nil {
		return nil, err
	}
	b := x.newBody(objects.Found{})
	b.kind = kind
	if err := b.readJSON(input, ""); err != nil {
		return nil, err
	}
	if b.source != "" {
		return nil, objects.Invalid("a domain is not made by %s", b.source)
	}
	if len(b.Extra) > 0 {
		return nil, objects.Invalid("a domain keeps only its metadata; leave out the other fields")
	}
	return b, nil
}

// editDomain is the objects.DomainEdit that the body asks for.
func (b *body) editDomain(items cdmi.Metadata, exists bool) error {
	if err := b.checkSystemConditions(exists); err != nil {
		return err
	}
	had := maps.Clone(items)
	names := b.query["metadata"]
	maps.DeleteFunc(items, func(item string, _ cdmi.Value) bool {
		return slices.Contains(names, item) || (names == nil && b.Items != nil)
	})
	for item, value := range b.Items {
		if names != nil && !slices.Contains(names, item) {
			continue
		}
		if !bytes.Equal(had[item], value) {
			if err := b.Objects.CheckDomainItem(item, value); err != nil {
				return fmt.Errorf("metadata %.80q: %w", item, err)
			}
		}
		items[item] = value
	}
	return nil
}

func (x *exchange) putDomain(uri string) error {
	b, err := x.readDomain()
	if err != nil {
		return err
	}
	var metadata cdmi.Metadata
	created, err := x.Objects.PutDomain(x.by, uri, func(items cdmi.Metadata, exists bool) error {
		metadata = items
		return b.editDomain(items, exists)
	})
	if err != nil {
		return err
	}
	if !created {
		return x.done()
	}
	if err := x.Objects.Commit(); err != nil {
		return err
	}
	return x.replyDocument(http.StatusCreated, cdmi.DomainType, nil, func(d *document) error {
		d.putWanted(x.domainFields(uri, metadata))
		return d.putNames(nil)
	})
}
