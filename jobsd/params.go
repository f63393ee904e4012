package jobsd

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"cdmifs/internal/cdmi"
)

// decodeParams reads an object of parameters, whose names may be in any letter case.
func decodeParams(params cdmi.Value, names ...string) (cdmi.Metadata, error) {
	given, ok := cdmi.AsObject(params)
	if elements, isArray := cdmi.AsArray(params); !ok && params != nil && (!isArray || len(elements) > 0) {
		return nil, errors.New("this action takes a JSON object")
	}
	known := cdmi.Metadata{}
	for name, content := range given {
		proper, ok := cdmi.Choose(name, names...)
		switch {
		case len(names) == 0:
			return nil, errors.New("this action takes no parameters")
		case !ok:
			return nil, fmt.Errorf("unknown parameter %.60q; the choices are %s", name, join(names))
		case known[proper] != nil:
			return nil, fmt.Errorf("%s is given twice", proper)
		}
		known[proper] = content
	}
	return known, nil
}

// param parses one that is a string, a number or a boolean, if it is given.
func param[T any](given cdmi.Metadata, name string, absent T, parse func(string) (T, error)) (T, error) {
	if given[name] == nil {
		return absent, nil
	}
	text, ok := cdmi.AsText(given[name])
	if !ok {
		return absent, fmt.Errorf("%s takes a string", name)
	}
	value, err := parse(strings.TrimSpace(text))
	if err != nil {
		return absent, fmt.Errorf("%s: %w", name, err)
	}
	return value, nil
}

func boolParam(given cdmi.Metadata, name string, absent bool) (bool, error) {
	return param(given, name, absent, func(text string) (value bool, err error) {
		if value, err = strconv.ParseBool(strings.ToLower(text)); err != nil {
			err = errors.New("it is true or false")
		}
		return value, err
	})
}
