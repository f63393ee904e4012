package objects

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
)

// CapabilitiesName is the name of the capability tree in the root.
const CapabilitiesName = "cdmi_capabilities"

const capabilitiesURI = "/" + CapabilitiesName + "/"

// CapabilitiesIno is the top of that tree. Its children have the next numbers.
const CapabilitiesIno store.Ino = 4

// capabilityKind is a kind of object, and so a child of the capability tree.
type capabilityKind struct {
	ino       store.Ino
	name      string
	mediaType cdmi.MediaType
	// can lists what works on it through the mount and by jobs, beside the metadata.
	can string
	// served lists what works only over HTTP.
	served string
}

var (
	containerKind = capabilityKind{
		CapabilitiesIno + 1, "container", cdmi.ContainerType,
		"list_children create_dataobject create_container copy_dataobject copy_container move_dataobject move_container delete_container snapshot " +
			"serialize_dataobject serialize_container serialize_queue deserialize_dataobject deserialize_container deserialize_queue modify_deserialize_container",
		"list_children_range create_reference create_value_range post_dataobject post_queue create_dataobject_dedupe",
	}
	dataKind = capabilityKind{
		CapabilitiesIno + 2, "dataobject", cdmi.DataType,
		"read_value read_value_range modify_value modify_value_range delete_dataobject modify_deserialize_dataobject", "",
	}
	queueKind = capabilityKind{
		CapabilitiesIno + 3, "queue", cdmi.QueueType, "read_value modify_value delete_queue move_queue modify_deserialize_queue", "copy_queue reference_queue",
	}
	domainKind = capabilityKind{CapabilitiesIno + 4, "domain", cdmi.DomainType, "", "list_children create_domain read_metadata modify_metadata"}
	kinds      = []capabilityKind{containerKind, dataKind, queueKind, domainKind}
)

// JobStates are the values that cdmi_job_state takes.
var JobStates = []string{"Start", "Pause", "Cancel"}

// Capability is one object of the capability tree.
type Capability struct {
	URI      string
	Parent   store.Ino
	Children []store.Entry
	Items    cdmi.Metadata
	Document cdmi.Value
}

// Capability returns the capability object with an inode number, if there is one.
func (s *Service) Capability(ino store.Ino) (c Capability, ok bool) {
	name, parentURI, children := CapabilitiesName, "/", []string{}
	if i := slices.IndexFunc(kinds, func(k capabilityKind) bool { return k.ino == ino }); i >= 0 {
		c.Parent, c.Items, name, parentURI = CapabilitiesIno, s.kindCapabilities(kinds[i]), kinds[i].name, capabilitiesURI
	} else if ino != CapabilitiesIno {
		return c, false
	} else {
		c.Parent, c.Items = store.Root, s.systemCapabilities()
		for i, kind := range kinds {
			c.Children = append(c.Children, store.Entry{Name: kind.name, Ino: kind.ino, Type: store.TypeDir, Position: store.Position(i + 1)})
			children = append(children, kind.name+"/")
		}
	}
	c.URI = parentURI + name + "/"
	c.Document = withChildren(cdmi.Metadata{
		"objectType": cdmi.Encode(cdmi.CapabilityType), "objectID": cdmi.Encode(s.ID(ino)), "objectName": cdmi.Encode(name + "/"),
		"parentURI": cdmi.Encode(parentURI), "parentID": cdmi.Encode(s.ID(c.Parent)), "capabilities": cdmi.Encode(c.Items),
	}, children)
	return c, true
}

func allTrue(names ...string) cdmi.Metadata {
	items := cdmi.Metadata{}
	for name := range strings.FieldsSeq(strings.Join(names, " ")) {
		items["cdmi_"+name] = cdmi.Encode("true")
	}
	return items
}

func (s *Service) systemCapabilities() cdmi.Metadata {
	items := allTrue("dataobjects queues notification query query_regex query_contains query_tags jobs snapshots security_data_integrity security_immutability",
		"object_access_by_ID object_copy_from_local object_move_from_local serialization_json domains")
	if s.UploadTimeout > 0 {
		maps.Copy(items, allTrue("references multipart_mime valuetransferencoding_json object_move_from_ID object_move_to_ID copy_dataobject_from_queue",
			"post_dataobject_by_ID post_queue_by_ID copy_dataobject_by_ID copy_queue_by_ID create_reference_by_ID create_value_range_by_ID",
			"deserialize_dataobject_by_ID deserialize_queue_by_ID serialize_dataobject_to_ID serialize_container_to_ID serialize_queue_to_ID",
			"data_dedupe partial partial_uploadid partial_count partial_range partial_replace"))
		items["cdmi_partial_timeout"] = cdmi.Encode(strconv.Itoa(int(s.UploadTimeout.Seconds())))
		items["cdmi_metadata_maxtotalsize"] = cdmi.Encode(strconv.Itoa(MaxMetadata))
	}
	items["cdmi_metadata_maxsize"] = cdmi.Encode(strconv.Itoa(store.MaxXattrValue))
	items["cdmi_jobs_global_container"] = cdmi.Encode("/" + store.JobsName + "/")
	items["cdmi_jobs_actions"] = cdmi.Encode(s.Actions)
	return items
}

func (s *Service) kindCapabilities(kind capabilityKind) cdmi.Metadata {
	items := allTrue(kind.can)
	if s.UploadTimeout > 0 {
		maps.Copy(items, allTrue(kind.served))
	}
	if kind == domainKind {
		if s.UploadTimeout > 0 {
			items["cdmi_authentication_methods"] = cdmi.Encode([]string{"basic"})
		}
		return items
	}
	maps.Copy(items, allTrue("read_metadata modify_metadata size ctime mtime atime"))
	items["cdmi_data_redundancy"] = cdmi.Encode(delivered["cdmi_data_redundancy"])
	if kind != queueKind {
		maps.Copy(items, allTrue("data_retention data_autodelete data_holds"))
		items["cdmi_value_hash"] = cdmi.Encode(slices.Sorted(maps.Keys(algorithms)))
	}
	switch kind {
	case containerKind:
		maps.Copy(items, allTrue("create_queue create_job_dataobject"))
		items["cdmi_create_job_container"], items["cdmi_job_container_actions"] = cdmi.Encode(s.Actions), cdmi.Encode(s.Actions)
	case dataKind:
		items["cdmi_job_states"] = cdmi.Encode(JobStates)
	}
	return items
}
