package cdmi

import "errors"

// Results says which parts of an object are reported. Nil stands for all of them.
type Results map[string]Results

// ParseResults reads a results specification.
func ParseResults(spec Value) (Results, error) {
	if fields, ok := AsObject(spec); ok {
		if err := checkFields(fields); err != nil {
			return nil, err
		}
	}
	return parseResults(spec)
}

func parseResults(spec Value) (results Results, err error) {
	members, ok := AsObject(spec)
	if string(spec) == `""` {
		return nil, nil
	} else if !ok {
		return nil, errors.New(`results mirror the wanted fields with "", such as {"objectID":"","metadata":{"cdmi_size":""}}`)
	}
	results = Results{}
	for name, member := range members {
		if results[name], err = parseResults(member); err != nil {
			return nil, err
		}
	}
	return results, nil
}

// Of returns the wanted parts of an object. Those that it lacks are left out.
func (r Results) Of(o Object) Value {
	if r == nil {
		return Encode(o.All())
	}
	return r.pick(func(name string) Value {
		switch {
		case name != "metadata":
			return o.Field(name)
		case r[name] == nil:
			return o.All()[name]
		}
		return r[name].pick(o.Item)
	})
}

func (r Results) pick(get func(name string) Value) Value {
	picked := Metadata{}
	for name, inner := range r {
		value := get(name)
		if members, ok := AsObject(value); ok && inner != nil {
			value = inner.pick(func(name string) Value { return members[name] })
		}
		if value != nil {
			picked[name] = value
		}
	}
	return Encode(picked)
}
