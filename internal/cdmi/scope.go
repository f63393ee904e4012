package cdmi

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Object is what scopes and results look at. Each part is worked out when it is asked for.
type Object interface {
	// Field returns a field other than the metadata.
	Field(name string) Value
	Item(name string) Value
	// All returns every field, without a value or children.
	All() Metadata
}

// Scope picks objects. Any of its alternatives may match, and with none all do.
type Scope []*pattern

// pattern is the conditions on one value, which must all hold.
type pattern struct {
	tests    []func(Value) bool
	members  []member
	elements []*pattern // each must match some element of an array
}

type member struct {
	name string
	*pattern
}

// ParseScope reads a scope specification.
func ParseScope(spec Value) (Scope, error) {
	alternatives, ok := AsArray(spec)
	if !ok {
		alternatives = []Value{spec}
	}
	scope := Scope{}
	for _, alternative := range alternatives {
		fields, ok := AsObject(alternative)
		if !ok {
			return nil, errors.New(`a scope is an array of objects, such as [{"objectName":"ends .mp3"}]`)
		}
		if err := checkFields(fields); err != nil {
			return nil, err
		}
		p, err := parsePattern(alternative, "")
		if err != nil {
			return nil, err
		}
		// The name is at hand, and most often decides.
		slices.SortStableFunc(p.members, func(a, b member) int { return cmp.Compare(fieldCost(a.name), fieldCost(b.name)) })
		scope = append(scope, p)
	}
	return scope, nil
}

// fields are those that a scope or a result can name, the cheapest first.
var fields = []string{
	"objectName", "objectType", "objectID", "parentID", "capabilitiesURI", "completionStatus", "mimetype", "parentURI", "metadata",
	"childrenrange", "queueValues", "percentComplete", "domainURI", "cdmi_event", "cdmi_event_result", "cdmi_event_time", "cdmi_event_user",
}

func fieldCost(name string) int { return slices.Index(fields, name) }

func checkFields(named Metadata) error {
	for _, name := range slices.Sorted(maps.Keys(named)) {
		if fieldCost(name) < 0 {
			return fmt.Errorf("unknown field %.60q; the choices are %s", name, strings.Join(fields, ", "))
		}
	}
	return nil
}

func parsePattern(spec Value, name string) (p *pattern, err error) {
	p = new(pattern)
	if members, ok := AsObject(spec); ok {
		for _, name := range slices.Sorted(maps.Keys(members)) {
			inner, err := parsePattern(members[name], name)
			if err != nil {
				return nil, fmt.Errorf("%.60s: %w", name, err)
			}
			p.members = append(p.members, member{name, inner})
		}
		return p, nil
	}
	parts, ok := AsArray(spec)
	if !ok {
		parts = []Value{spec}
	}
	for _, part := range parts {
		if text, ok := AsString(part); ok {
			test, err := parseTest(text, strings.HasSuffix(name, "URI"))
			if p.tests = append(p.tests, test); err != nil {
				return nil, err
			}
		} else if _, ok := AsObject(part); ok {
			element, err := parsePattern(part, "")
			if p.elements = append(p.elements, element); err != nil {
				return nil, err
			}
		} else {
			return nil, fmt.Errorf(`%.60s is no condition; write one like "#> 4096"`, part)
		}
	}
	return p, nil
}

var orders = map[string]func(int) bool{
	"==": func(c int) bool { return c == 0 }, "!=": func(c int) bool { return c != 0 },
	"<=": func(c int) bool { return c <= 0 }, ">=": func(c int) bool { return c >= 0 },
	"<": func(c int) bool { return c < 0 }, ">": func(c int) bool { return c > 0 },
}

var searches = map[string]func(text, constant string) bool{
	"starts": strings.HasPrefix, "ends": strings.HasSuffix, "contains": strings.Contains,
	"tag": func(text, constant string) bool {
		return slices.ContainsFunc(strings.Split(text, ","), func(tag string) bool {
			return strings.EqualFold(strings.TrimSpace(tag), strings.TrimSpace(constant))
		})
	},
}

var condition = regexp.MustCompile(`(?s)^\s*(!?\*$|[=!]~|#?(?:[=!<>]=|[<>])|(?i:!?(?:starts|ends|contains|tag))) ?(.*)$`)

func parseTest(text string, isURI bool) (func(Value) bool, error) {
	parts := condition.FindStringSubmatch(text)
	if parts == nil {
		return nil, fmt.Errorf("%.60q starts with no operator; the choices are * !* == != < <= > >=, those six after #, "+
			"starts ends contains tag, those four after !, =~ and !~", text)
	}
	operator, constant := strings.ToLower(parts[1]), parts[2]
	negated := operator[0] == '!'
	if strings.HasSuffix(operator, "*") {
		return func(v Value) bool { return (v == nil) == negated }, nil
	}
	holds, err := parseComparison(operator, constant)
	byID := isURI && strings.HasPrefix(constant, IDPrefix) && (operator == "==" || operator == "!=")
	return func(v Value) bool {
		text, ok := AsText(v)
		if path, id, found := strings.Cut(text, uriSeparator); isURI && found {
			if text = path; byID {
				return strings.EqualFold(id, strings.Trim(constant[len(IDPrefix):], "/")) != negated
			}
		}
		return ok && holds(text)
	}, err
}

func parseComparison(operator, constant string) (func(text string) bool, error) {
	negated := operator[0] == '!'
	switch {
	case operator[0] == '#':
		want, ok := parseNumber(constant)
		if !ok {
			return nil, fmt.Errorf("%.60q is not a number", constant)
		}
		return func(text string) bool {
			got, ok := parseNumber(text)
			return ok && orders[operator[1:]](cmp.Compare(got, want))
		}, nil
	case orders[operator] != nil:
		return func(text string) bool { return orders[operator](strings.Compare(text, constant)) }, nil
	case strings.HasSuffix(operator, "~"):
		expression, err := regexp.CompilePOSIX(constant)
		return func(text string) bool { return expression.MatchString(text) != negated }, err
	}
	search := searches[strings.TrimPrefix(operator, "!")]
	return func(text string) bool { return search(text, constant) != negated }, nil
}

func parseNumber(text string) (float64, bool) {
	number, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return number, err == nil && !math.IsNaN(number) && !math.IsInf(number, 0)
}

// uriSeparator joins the two forms of a URI, which a test for equality takes alike. No path holds it.
const uriSeparator = "\x00"

// idFields name the field that holds the ID of what a URI field names.
var idFields = map[string]string{"parentURI": "parentID", "capabilitiesURI": "capabilitiesID"}

// Matches reports whether the object is in the scope.
func (s Scope) Matches(o Object) bool {
	return len(s) == 0 || slices.ContainsFunc(s, func(p *pattern) bool {
		return !slices.ContainsFunc(p.members, func(m member) bool { return !m.matchesField(o) })
	})
}

func (m member) matchesField(o Object) bool {
	if m.name == "metadata" && len(m.members) > 0 {
		return m.matchesMembers(o.Item)
	} else if m.name == "metadata" {
		return m.matches(Value("{}"))
	}
	value := o.Field(m.name)
	if idField := idFields[m.name]; idField != "" && value != nil {
		path, _ := AsString(value)
		id, _ := AsString(o.Field(idField))
		value = Encode(path + uriSeparator + id)
	}
	return m.matches(value)
}

func (p *pattern) matchesMembers(get func(name string) Value) bool {
	return !slices.ContainsFunc(p.members, func(m member) bool { return !m.matches(get(m.name)) })
}

func (p *pattern) matches(value Value) bool {
	if slices.ContainsFunc(p.tests, func(test func(Value) bool) bool { return !test(value) }) {
		return false
	}
	if len(p.members) > 0 {
		members, _ := AsObject(value)
		return p.matchesMembers(func(name string) Value { return members[name] })
	}
	return !slices.ContainsFunc(p.elements, func(element *pattern) bool {
		elements, _ := AsArray(value)
		return !slices.ContainsFunc(elements, element.matches)
	})
}
