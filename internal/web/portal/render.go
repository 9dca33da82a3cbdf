package portal

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"html/template"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/web/session"
)

// A page is what a template is given.
type page[T any] struct {
	session.Grant
	Title, Section string
	SignedIn       bool
	FormToken      string
	// Notice says what the last form has done.
	Notice   string
	Input    url.Values
	Problems map[string]string
	Summary  *summary
	Look     look
	// Framed is true if another page embeds this one.
	Framed bool
	Data   T
}

// A control is one field of a form, with what was typed and what is wrong with it.
type control struct{ Name, Label, Hint, Placeholder, Value, Problem, Type string }

// As returns the control as an input of another type than text, such as "date".
func (c control) As(inputType string) control {
	c.Type = inputType
	return c
}

// Field returns the named control, with the value that was submitted and the error about it, if any.
func (p page[T]) Field(name, label, placeholder, hint string) control {
	p.Summary.note(name, label)
	return control{Name: name, Label: label, Hint: hint, Placeholder: placeholder, Value: p.Input.Get(name), Problem: sentence(p.Problems[name])}
}

// Chosen reports whether a value of a box, button or list was sent.
func (p page[T]) Chosen(name, value string) bool { return slices.Contains(p.Input[name], value) }

func render[T any](v *visit, name, title string, data T) error {
	section, _, _ := strings.Cut(strings.TrimPrefix(v.URL.Path, "/"), "/")
	content := page[T]{Grant: v.grant, Title: title, Section: section, Notice: notice(v), Input: v.Form, Problems: v.problems, Data: data}
	content.SignedIn = v.token != ""
	if content.SignedIn {
		content.FormToken = v.portal.Sessions.FormToken(v.token)
	}
	content.Look, content.Framed, content.Summary = v.portal.look, v.isFramed(), &summary{problems: v.problems}
	if len(v.problems) > 0 {
		// This pass only fills the summary. Any error is met again below.
		_ = v.portal.pages[name].ExecuteTemplate(io.Discard, "content", content)
	}
	var html bytes.Buffer
	if err := v.portal.pages[name].ExecuteTemplate(&html, "layout", content); err != nil {
		return fmt.Errorf("render %s: %w", name, err)
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.allowFraming()
	v.w.WriteHeader(v.status)
	_, _ = html.WriteTo(v.w) // a write fails only if the browser has disconnected
	return nil
}

// notice returns the confirmation that the query parameter "done" selects. The texts are fixed, so that a crafted
// link cannot put its own words on a page.
func notice(v *visit) string {
	n, _ := strconv.Atoi(v.URL.Query().Get("n"))
	done := v.URL.Query().Get("done")
	if n <= 0 && (done == "queued" || done == "replaying") {
		return "" // the endpoint's page shows a warning instead
	}
	return map[string]string{
		"saved":           "The changes are saved.",
		"deleted":         "The endpoint is deleted.",
		"hook-added":      "The hook is added.",
		"hook-deleted":    "The hook is deleted.",
		"monitor-added":   "The monitor is added.",
		"monitor-deleted": "The monitor is deleted.",
		"activated":       "The new secret signs from now on.",
		"queued":          "Queued for another attempt: " + count(n, "delivery", "deliveries") + ".",
		"replaying":       "The replay has started, with " + count(n, "event", "events") + ".",
		"cancelled":       "The replay is cancelled.",
	}[done]
}

func (p *Portal) parse() error {
	assets, err := p.assetURLs()
	if err != nil {
		return err
	}
	functions := template.FuncMap{
		"url":   func(parts ...string) string { return p.base + "/" + strings.Join(parts, "/") },
		"asset": func(name string) string { return assets[name] },
		"add":   func(a, b uint64) uint64 { return a + b },
		"count": count, "events": operations.CountEvents, "sentence": sentence, "indent": indent, "join": strings.Join, "ago": ago, "took": took, "httpStatus": httpStatus,
		"clock": func(t time.Time) string { return t.UTC().Format("Jan 2, 15:04:05") + " UTC" },
		"date":  func(t time.Time) string { return t.UTC().Format("Jan 2, 2006") },
		"iso":   func(t time.Time) string { return t.UTC().Format(time.RFC3339) },
	}
	names, err := fs.Glob(files, "templates/*.html")
	p.pages = map[string]*template.Template{}
	for i := 0; err == nil && i < len(names); i++ {
		name := strings.TrimSuffix(path.Base(names[i]), ".html")
		p.pages[name], err = template.New(name).Funcs(functions).ParseFS(files, "templates/*.tmpl", names[i])
	}
	return err
}

func (p *Portal) assetURLs() (map[string]string, error) {
	entries, err := files.ReadDir("static")
	urls := map[string]string{}
	for i := 0; err == nil && i < len(entries); i++ {
		var content []byte
		name := entries[i].Name()
		content, err = files.ReadFile("static/" + name)
		urls[name] = fmt.Sprintf("%s/static/%s?v=%.6x", p.base, name, sha256.Sum256(content))
	}
	return urls, err
}

func count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}

// sentence turns an error's text into a sentence, with a capital letter and a full stop.
func sentence(text string) string {
	if text == "" {
		return ""
	}
	first, size := utf8.DecodeRuneInString(text)
	if !strings.HasSuffix(text, ".") && !strings.HasSuffix(text, "?") {
		text += "."
	}
	return string(unicode.ToUpper(first)) + text[size:]
}

// indent adds white space to JSON, and changes no token.
func indent(text string) string {
	var spaced bytes.Buffer
	if json.Indent(&spaced, []byte(text), "", "  ") != nil {
		return text
	}
	return spaced.String()
}

func ago(t time.Time) string {
	age := time.Since(t)
	var amount string
	switch span := age.Abs(); {
	case span < 2*time.Second:
		return "now"
	case span < 90*time.Second:
		amount = fmt.Sprintf("%.0f s", span.Seconds())
	case span < 90*time.Minute:
		amount = fmt.Sprintf("%.0f min", span.Minutes())
	case span < 48*time.Hour:
		amount = fmt.Sprintf("%.0f h", span.Hours())
	default:
		amount = fmt.Sprintf("%.0f days", span.Hours()/24)
	}
	if age < 0 {
		return "in " + amount
	}
	return amount + " ago"
}

func took(d time.Duration) string {
	switch {
	case d < 10*time.Millisecond:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	default:
		return fmt.Sprintf("%.1f s", d.Seconds())
	}
}

func httpStatus(code int) string {
	if code == 0 {
		return "No response"
	}
	return strings.TrimSpace(fmt.Sprint(code, " ", http.StatusText(code)))
}
