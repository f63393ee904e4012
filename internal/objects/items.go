package objects

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"cdmifs/internal/cdmi"
	"cdmifs/store"
	"cdmifs/xattrmap"
)

// MaxMetadata bounds the user metadata in one document. The rest is left out.
const MaxMetadata = 1 << 20

var storageItems = []string{"cdmi_size", "cdmi_ctime", "cdmi_mtime", "cdmi_atime", "cdmi_owner"}

// delivered is what a volume gives, whatever is asked for: one copy, in one place.
var delivered = map[string]string{
	"cdmi_data_redundancy": "1", "cdmi_infrastructure_redundancy": "1", "cdmi_immediate_redundancy": "true", "cdmi_data_dispersion": "0",
}

func itemField(item string) store.FieldName { return store.CopiedFields + store.FieldName(item) }

func timeValue(t store.Time) cdmi.Value {
	const beyond = 1 << 40 // any year that can be written
	return cdmi.Text(cdmi.FormatTime(time.Unix(max(-beyond, min(t.Sec, beyond)), int64(t.Nsec))))
}

func (o *Object) acts() bool { return o.Roles.Acts() }

// Item implements cdmi.Object.
func (o *Object) Item(item string) cdmi.Value {
	switch class := xattrmap.ClassOf(item, o.acts()); class {
	case xattrmap.Ordinary:
	case xattrmap.DataSystem:
		return o.inherited(item)
	case xattrmap.Lock:
		own, sum := o.locks()
		return firstOf(lockItem(&own, item), lockItem(&sum, item))
	case xattrmap.Job, xattrmap.Queue:
		// Every container has a list of actions, which must not hide one that a copy left inert.
		if value := o.kept(class)[item]; value != nil && (item != "cdmi_job_container_actions" || o.ordinary(item) == nil) {
			return value
		}
	default:
		return o.computed(item)
	}
	value := o.ordinary(item)
	if value == nil && item == "cdmi_job_detailedStatus" && (o.ordinary("cdmi_job_state") != nil || o.ordinary("cdmi_queue_type") != nil) {
		return cdmi.Encode("Not active: job and queue attributes act only inside /cdmi_jobs/, and only when they are set there, not copied in")
	}
	return value
}

func (o *Object) ordinary(item string) cdmi.Value {
	data, flags, err := o.service.Volume.TaggedXattr(o.Ino, xattrmap.Attribute(item))
	if !o.note(err) {
		return nil
	}
	return xattrmap.ToValue(data, flags&store.XattrText != 0)
}

func (s *Service) keeper(class xattrmap.Class) Keeper {
	if class == xattrmap.Job {
		return s.Jobs
	}
	return s.Queues
}

func (o *Object) kept(class xattrmap.Class) cdmi.Metadata {
	items, err := o.service.keeper(class).Items(o.Attr)
	o.note(err)
	return items
}

func (o *Object) computed(item string) cdmi.Value {
	switch item {
	case "cdmi_objectID", "cdmi_mimetype":
		return o.Field(strings.TrimPrefix(item, "cdmi_"))
	case "cdmi_size":
		return cdmi.Text(strconv.FormatInt(o.Size, 10))
	case "cdmi_ctime": // CDMI's is the creation
		return timeValue(o.Btime)
	case "cdmi_mtime":
		return timeValue(o.Mtime)
	case "cdmi_atime":
		return timeValue(o.Atime)
	case "cdmi_owner":
		return cdmi.Text(strconv.FormatUint(uint64(o.UID), 10))
	case "cdmi_hash":
		return o.hash()
	}
	asked, isTwin := strings.CutSuffix(item, xattrmap.Provided)
	switch {
	case !isTwin:
	case xattrmap.ClassOf(asked, false) == xattrmap.Lock:
		_, sum := o.locks()
		return lockItem(&sum, asked)
	case asked == "cdmi_value_hash":
		return o.inherited(asked)
	case delivered[asked] != "" && o.inherited(asked) != nil:
		return cdmi.Encode(delivered[asked])
	}
	return nil
}

// inherited returns the nearest explicit value, from the object upward.
func (o *Object) inherited(item string) (value cdmi.Value) {
	v := o.service.Volume
	lacks := func(ino store.Ino, _ store.Place) bool {
		stored, err := v.Field(ino, itemField(item))
		if o.note(err) && stored != nil {
			value = xattrmap.ToValue(stored, false)
		}
		return value == nil
	}
	if lacks(o.Ino, store.Place{}) && o.Reachable() {
		o.note(v.As(store.Owner{}).Ancestry(o.place.Dir, lacks))
	}
	return value
}

// Requested returns the data system metadata that applies to the object, inherited or not.
func (o *Object) Requested() cdmi.Metadata {
	items := cdmi.Metadata{}
	add := func(ino store.Ino, _ store.Place) bool {
		labels, err := o.service.LabelsOf(ino)
		for item, value := range labels.Requested {
			items[item] = firstOf(items[item], value)
		}
		return o.note(err)
	}
	if add(o.Ino, store.Place{}) && o.Reachable() {
		o.note(o.service.Volume.As(store.Owner{}).Ancestry(o.place.Dir, add))
	}
	return items
}

// Computed returns the storage system metadata, and the items of the object's own lock, job or queue.
func (o *Object) Computed() cdmi.Metadata {
	all := cdmi.Metadata{}
	for _, item := range storageItems {
		all[item] = o.computed(item)
	}
	if own, _ := o.locks(); own.Binds() {
		for _, item := range xattrmap.Items(xattrmap.Lock) {
			all[item] = lockItem(&own, item)
		}
	}
	if o.acts() {
		maps.Copy(all, o.kept(xattrmap.Job))
		maps.Copy(all, o.kept(xattrmap.Queue))
	}
	maps.DeleteFunc(all, func(_ string, value cdmi.Value) bool { return value == nil })
	return all
}

func (o *Object) metadata() cdmi.Metadata {
	all, bytes := cdmi.Metadata{}, 0
	names, err := o.service.Volume.XattrNames(o.Ino)
	o.note(err)
	for _, name := range names {
		if item, ok := xattrmap.Item(name); ok && bytes < MaxMetadata {
			all[item] = o.ordinary(item)
			bytes += len(all[item])
		}
	}
	for item, value := range o.Requested() {
		all[item], all[item+xattrmap.Provided] = value, o.computed(item+xattrmap.Provided)
	}
	for _, item := range xattrmap.Items(xattrmap.Lock) {
		all[item], all[item+xattrmap.Provided] = o.Item(item), o.computed(item+xattrmap.Provided)
	}
	if all["cdmi_value_hash"] != nil {
		all["cdmi_hash"] = o.hash()
	}
	maps.Copy(all, o.Computed())
	maps.DeleteFunc(all, func(_ string, value cdmi.Value) bool { return value == nil })
	return all
}

// Has reports whether an item is set on the object itself, not inherited or a default.
func (o *Object) Has(item string) bool {
	if class := xattrmap.ClassOf(item, o.acts()); class == xattrmap.Lock {
		own, _ := o.locks()
		return lockItem(&own, item) != nil
	} else if !slices.Contains([]xattrmap.Class{xattrmap.DataSystem, xattrmap.Mimetype}, class) {
		return o.Item(item) != nil
	}
	stored, err := o.service.Volume.Field(o.Ino, itemField(item))
	return o.note(err) && stored != nil
}
