package xattrmap

import (
	"maps"
	"slices"
	"strings"
)

// Class says who keeps an item. Only Ordinary items are listed, so that cp -a
// and rsync -X neither copy nor replay the others.
type Class uint8

// The classes.
const (
	// Ordinary items are stored as they are.
	Ordinary Class = iota
	// Computed items are the system's. Setting one is ignored, as CDMI asks.
	Computed
	// Refused items would promise a change that they do not make.
	Refused
	// Lock items are retention and holds, and are inherited.
	Lock
	Mimetype
	// DataSystem items ask for a service, and are inherited.
	DataSystem
	// Job and Queue items act only inside the job containers, and are Ordinary elsewhere.
	Job
	Queue
)

// Whole is the item that reads as an object's JSON.
const Whole = "cdmi"

// Provided ends the name of the item that says what a DataSystem item really gets.
const Provided = "_provided"

var (
	classes = map[string]Class{}
	itemsOf = map[Class][]string{}
)

func init() {
	for class, names := range map[Class]string{
		Computed: Whole + " cdmi_objectID cdmi_size cdmi_ctime cdmi_mtime cdmi_atime cdmi_hash",
		Refused:  "cdmi_owner",
		Lock:     "cdmi_retention_period cdmi_retention_autodelete cdmi_hold_id",
		Mimetype: "cdmi_mimetype",
		DataSystem: "cdmi_value_hash cdmi_data_redundancy cdmi_infrastructure_redundancy cdmi_immediate_redundancy cdmi_data_dispersion " +
			"cdmi_latency cdmi_throughput cdmi_RPO cdmi_RTO cdmi_geographic_placement cdmi_encryption cdmi_sanitization_method",
		Job: "cdmi_job_state cdmi_job_status cdmi_job_detailedStatus cdmi_job_percentComplete cdmi_job_startTime cdmi_job_endTime " +
			"cdmi_job_container_actions cdmi_job_container_actions_provided org.cdmifs.job_objects",
		Queue: "cdmi_queue_type cdmi_queue_dequeue cdmi_queueValues cdmi_scope_specification cdmi_results_specification " +
			"cdmi_notification_events cdmi_notification_status cdmi_query_status org.cdmifs.queue_error",
	} {
		for name := range strings.FieldsSeq(names) {
			if classes[name] = class; class == DataSystem || class == Lock {
				classes[name+Provided] = Computed
			}
		}
	}
	for _, item := range slices.Sorted(maps.Keys(classes)) {
		itemsOf[classes[item]] = append(itemsOf[classes[item]], item)
	}
}

// ClassOf returns the class of an item, inside or outside the job containers.
func ClassOf(item string, inJobs bool) Class {
	if class := classes[item]; inJobs || (class != Job && class != Queue) {
		return class
	}
	return Ordinary
}

// Items lists the items of a class in order.
func Items(class Class) []string { return slices.Clone(itemsOf[class]) }
