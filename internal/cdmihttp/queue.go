package cdmihttp

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"net/textproto"
	"strings"

	"cdmifs/internal/cdmi"
	"cdmifs/internal/objects"
	"cdmifs/store"
)

// One request enqueues, or reads, up to so many values and bytes.
const (
	mostValues                       = 10_000
	mostEnqueuedBytes, mostReadBytes = 4 << 20, 1 << 20
)

// oldest returns up to count values.
func (x *exchange) oldest(queue store.Ino, count int64) (values []store.QueueValue, err error) {
	bytes := 0
	if count == 0 {
		return nil, nil
	}
	err = x.Objects.EachValue(queue, func(value *store.QueueValue) (bool, error) {
		values, bytes = append(values, *value), bytes+len(value.Value)+len(value.Type)
		return int64(len(values)) < min(count, mostValues) && bytes < mostReadBytes, nil
	})
	return values, err
}

func (x *exchange) readQueue(queue objects.Found, fields cdmi.Metadata, form form) error {
	count, err := x.query.valueCount()
	if err != nil {
		return err
	}
	span, ranged, err := x.query.oneRange("value", store.MaxQueueValue)
	if err != nil {
		return err
	}
	values, err := x.oldest(queue.Ino, count)
	if err != nil {
		return err
	}
	if form == multipartForm {
		return x.replyParts(cdmi.QueueType, fields, func(part func(textproto.MIMEHeader) (io.Writer, error)) error {
			for _, value := range values {
				mimetype, _ := objects.TypeOfValue(&value)
				size := int64(len(value.Value))
				r := objects.Range{Off: min(span.Off, size), End: min(span.End, size)}
				if w, err := part(partHeader(mimetype, r, size)); err != nil {
					return err
				} else if _, err := w.Write(value.Value[r.Off:r.End]); err != nil {
					return err
				}
			}
			return nil
		})
	}
	arrays := x.Objects.NewQueueWriter(8 * mostReadBytes)
	defer arrays.Close()
	for i := range values {
		if err := arrays.Add(&values[i], span.Off, span.End, ranged); err != nil {
			return err
		}
	}
	return x.replyDocument(http.StatusOK, cdmi.QueueType, x.query, func(d *document) error {
		d.putWanted(fields)
		return arrays.Write(d, func(field string) bool {
			return d.query.wants(field) || (field == "value" && d.query.has("values")) || (field == "valuerange" && ranged)
		}, d.separator)
	})
}

func (b *body) addPut(put store.Put) error {
	if b.puts, b.putsBytes = append(b.puts, put), b.putsBytes+len(put.Value)+len(put.Type); len(b.puts) > mostValues || b.putsBytes > mostEnqueuedBytes {
		return objects.Because(store.ErrFileTooLarge, "a request may enqueue %d values, and %d bytes", mostValues, mostEnqueuedBytes)
	} else if b.putsBytes > mostReadBytes {
		return b.heavy()
	}
	return nil
}

func (b *body) takeQueueValue(from io.Reader, labels *objects.Labels) error {
	var value objects.QueueValue
	if err := objects.Receive(&value, from); err != nil {
		return err
	}
	put, err := objects.QueuePut(b.dest.Ino, value.Bytes, labels.Mimetype, labels.Encoding)
	if err != nil {
		return err
	}
	return b.addPut(put)
}

// enqueue adds all of a request's values or none.
func (x *exchange) enqueue(queue objects.Found) error {
	if err := x.by.MayAlter(queue.Ino, store.MayWrite); err != nil {
		return err
	}
	if err := x.checkWhole("POST to a queue"); err != nil {
		return err
	}
	if err := x.query.allowOnly("POST to a queue"); err != nil {
		return err
	}
	b, err := x.readBody(queue, cdmi.QueueType)
	if err != nil {
		return err
	}
	if len(b.Items)+len(b.Extra) > 0 || b.Domain != "" {
		return objects.Invalid("a value in a queue has only a mimetype and a valuetransferencoding; " +
			"the queue's own metadata and fields are set by PATCH")
	}
	if err := b.arrays.Each(queue.Ino, &b.Labels, b.addPut); err != nil {
		return err
	}
	if err := b.applyEnqueue(); err != nil {
		return err
	}
	return x.done()
}

func (b *body) applyEnqueue() error {
	release, err := b.guardInode(b.dest.Ino)
	if err != nil {
		return err
	}
	defer release()
	switch {
	case b.source == fromCopy || b.source == fromMove:
		return b.enqueueFrom()
	case b.source != fromValue && b.source != "":
		return objects.Invalid("values are enqueued from value, copy or move")
	case b.source == "" && b.puts == nil:
		return objects.Invalid(`give an array of values, such as {"value":["a"]}, or copy, or move`)
	}
	return b.Objects.Volume.Apply(&store.Step{Put: b.puts})
}

func (b *body) enqueueFrom() error {
	from, q, err := b.findSource(b.source, b.from)
	if err != nil {
		return err
	}
	if _, err := b.by.May(from.Ino, store.MayRead); err != nil {
		return badSource(string(b.source), b.from, err)
	}
	if from.Roles&store.IsQueue == 0 {
		if err := q.allowOnly("a data object that is enqueued"); err != nil {
			return err
		}
		return badSource(string(b.source), b.from, b.enqueueObject(from))
	}
	const tries = 16 // others may be taking the same values
	for range tries {
		err = b.enqueueValues(from.Ino, q)
		if !errors.Is(err, store.ErrChanged) {
			break
		}
	}
	return badSource(string(b.source), b.from, err)
}

func (b *body) enqueueValues(from store.Ino, q query) error {
	count, err := q.sourceCount()
	if err != nil {
		return err
	}
	values, err := b.oldest(from, count)
	if err != nil || len(values) == 0 {
		return err
	}
	var step store.Step
	for _, value := range values {
		step.Put = append(step.Put, store.Put{Queue: b.dest.Ino, Value: value.Value, Type: value.Type})
	}
	if first, last := values[0].Seq, values[len(values)-1].Seq; b.source == fromMove {
		if step.Take = (store.Taken{Queue: from, Seq: first, More: last - first}); last-first >= store.Seq(len(values)) {
			return store.ErrChanged
		} else if err := b.by.MayAlter(from, store.MayWrite); err != nil {
			return err
		}
	}
	return b.Objects.Volume.Apply(&step)
}

func (b *body) enqueueObject(from objects.Found) error {
	content, err := b.by.Pin(from.Ino)
	if err != nil {
		return err
	}
	defer content.Close()
	labels, err := b.Objects.LabelsOf(from.Ino)
	if err != nil {
		return err
	}
	labels.Mimetype = labels.MimetypeOrDefault()
	labels.Encoding = cmp.Or(labels.Encoding, objects.Base64)
	if err := b.takeQueueValue(objects.ReaderOf(content), &labels); err != nil {
		return err
	}
	if b.source == fromCopy {
		return b.Objects.Volume.Apply(&store.Step{Put: b.puts})
	}
	return b.by.RemoveWith(from.Dir, store.Entry{Name: from.Name, Ino: from.Ino}, b.puts)
}

func (x *exchange) dequeue(queue objects.Found) error {
	v := x.Objects.Volume
	if err := x.by.MayAlter(queue.Ino, store.MayWrite); err != nil {
		return err
	}
	if err := x.Objects.CheckCommits(); err != nil {
		return err
	}
	first, next, err := v.QueueRange(queue.Ino)
	if err != nil {
		return err
	}
	if len(x.query) > 1 || (!x.query.has("values") && !x.query.has("value")) || len(x.query["value"]) > 0 {
		return objects.Invalid("values are deleted with ?value, ?values=5 or ?values=3-7")
	}
	if strings.Contains(strings.Join(x.query["values"], ""), "-") {
		r, _, err := x.query.oneRange("values", store.MaxFileSize)
		if err == nil && store.Seq(r.Off) > first {
			err = objects.Invalid("values leave in order, and the oldest is number %d", first)
		}
		if err != nil {
			return err
		}
		return v.Dequeue(queue.Ino, store.Seq(r.End))
	}
	// Two requests at once drop twice as many.
	count, err := x.query.valueCount()
	for err == nil && count > 0 && first < next {
		taken := store.Taken{Queue: queue.Ino, Seq: first, More: min(next-first, store.Seq(count), 1000) - 1}
		if err = v.Apply(&store.Step{Take: taken}); err == nil {
			count -= int64(taken.More) + 1
		}
		if err == nil || errors.Is(err, store.ErrChanged) {
			first, _, err = v.QueueRange(queue.Ino)
		}
	}
	return err
}
