package portal

import (
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
)

// A summary lists a form's problems at the top of its page, in the order of the page and under the fields' own labels.
// It learns both while the page's content is rendered a first time.
type summary struct {
	problems map[string]string
	noted    []summaryEntry
}

// A summaryEntry has no Label if the page has no control for the field.
type summaryEntry struct{ Name, Label, Problem string }

// note tells the summary that the page has a control.
func (s *summary) note(name, label string) {
	if s.problems[name] != "" && !s.isNoted(name) {
		s.noted = append(s.noted, summaryEntry{Name: name, Label: label, Problem: s.problems[name]})
	}
}

func (s *summary) isNoted(name string) bool {
	return slices.ContainsFunc(s.noted, func(entry summaryEntry) bool { return entry.Name == name })
}

// Entries returns the problem of every field, also of one that has no control.
func (s *summary) Entries() []summaryEntry {
	entries := slices.Clone(s.noted)
	for _, name := range slices.Sorted(maps.Keys(s.problems)) {
		if name != "" && !s.isNoted(name) {
			entries = append(entries, summaryEntry{Name: name, Problem: s.problems[name]})
		}
	}
	return entries
}

// uses reports whether any of the controls has a value or a problem.
func (v *visit) uses(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return v.value(name) != "" || v.problems[name] != "" })
}

// dropSecrets empties the controls that hold a secret, before a form is shown again. Each gets a problem, because a
// user who overlooked the empty control would save the form without the secret.
func (v *visit) dropSecrets() {
	const again = "enter it again, because a secret is never sent back to the browser"
	for _, name := range []string{"secret", "headers", "tls.key", "oauth2.client_secret", "tls.certificate", "tls.ca", "url", "oauth2.token_url"} {
		if !isSecret(input(v.Form), name) {
			continue
		}
		v.Form.Del(name)
		if v.problems[name] == "" {
			v.problems[name] = again
		} else {
			v.problems[name] += "; " + again
		}
	}
}

// isSecret reports whether what was typed into one of the controls that can hold a secret does so.
func isSecret(v input, name string) bool {
	text := v.value(name)
	switch name {
	case "tls.certificate", "tls.ca":
		return strings.Contains(text, "PRIVATE KEY") // one file often has both
	case "url", "oauth2.token_url":
		if text == "" || text == v.loaded().value(name) {
			return false // what the form was loaded with is masked already
		}
		parsed, err := url.Parse(text)
		return (name == "url" && v.value("format") == string(format.Slack)) || (err == nil && parsed.User != nil)
	default:
		return text != ""
	}
}
