package portal

import (
	"cmp"
	"maps"
	"net/url"
	"strings"
)

// The API replaces a hook or a monitor whole. So that saving a form does not undo what someone else has changed since it
// was loaded, only the controls that the user edited are laid over what is stored now.

// editable returns the values with which an edit form is loaded.
func editable(stored url.Values) url.Values {
	values := url.Values{}
	for name := range stored {
		values.Set(name, oneLine(stored.Get(name)))
	}
	values.Set("was", values.Encode())
	return values
}

// over returns the stored values, with the user's edits in their place.
func (v input) over(stored url.Values) input {
	merged, loaded := maps.Clone(stored), v.loaded()
	// A box that is not ticked is sent with no value, so the names of both are needed.
	for _, values := range []input{v, loaded} {
		for name := range values {
			if v.value(name) != loaded.value(name) {
				merged.Set(name, v.value(name))
			}
		}
	}
	return input(merged)
}

// ticked returns the value that a browser sends for a box.
func ticked(isOn bool) string {
	if isOn {
		return "on"
	}
	return ""
}

// An option is one choice of a list.
type option struct{ Value, Label string }

// A choice is a control with a list of options.
type choice struct {
	control
	Options []option
}

// Choice returns the named control as a list. Each option is written as its value, and then a space and its label if that differs.
func (p page[T]) Choice(name, label, hint string, options ...string) choice {
	c := choice{control: p.Field(name, label, "", hint)}
	for _, text := range options {
		value, label, _ := strings.Cut(text, " ")
		c.Options = append(c.Options, option{Value: value, Label: cmp.Or(label, value)})
	}
	return c
}
