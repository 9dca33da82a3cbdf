package format

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// These bounds keep a message short, and well below the length at which Slack would cut it in the middle of a number.
const (
	slackFields = 20
	slackBytes  = 3000
	slackValue  = 400
	slackDepth  = 3
)

// A slackField is one line of a message: a path in the event's data, and the JSON value that is there.
type slackField struct {
	path  string
	value []byte
}

// appendSlack appends the body for a Slack incoming webhook. Markup is turned off, so that an asterisk or an
// underscore in the data is shown as it is.
func appendSlack(body []byte, entry *eventlog.Entry) []byte {
	escaped := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;").Replace(slackText(entry))
	body = rawjson.AppendString(append(body, `{"text":`...), escaped)
	return append(body, `,"mrkdwn":false,"unfurl_links":false,"unfurl_media":false}`...)
}

func slackText(entry *eventlog.Entry) string {
	e := &entry.Event
	data := appendCompact(nil, e.Data)
	if notice := slackNotice(e.Type, data); entry.Tenant == event.SystemTenant && notice != "" {
		return notice
	}
	var money, others []slackField
	total := 0
	flatten("", data, slackDepth, func(f slackField) {
		total++
		if isAboutMoney(f.path) && len(money) < slackFields {
			money = append(money, f)
		} else if len(others) < slackFields {
			others = append(others, f)
		}
	})
	var text strings.Builder
	fmt.Fprintf(&text, "%s in %s, event %s", e.Type, entry.Tenant, showText(e.ID))
	shown := 0
	for _, f := range slices.Concat(money, others) {
		line := "\n" + showText(f.path) + ": " + showValue(f.value)
		if shown == slackFields || text.Len()+len(line) > slackBytes {
			break
		}
		text.WriteString(line)
		shown++
	}
	if shown < total {
		fmt.Fprintf(&text, "\n(%d more not shown)", total-shown)
	}
	return text.String()
}

// slackNotice returns the message for one of Ledgerhook's own notices, or "" for any other type.
func slackNotice(eventType string, data []byte) string {
	if !rawjson.IsObject(data) {
		return ""
	}
	field := func(name string) string {
		text, _ := rawjson.Text(rawjson.Field(data, name))
		return printable(text)
	}
	id := field("endpoint_id")
	who := "Endpoint " + id
	if field("kind") == "hook" {
		who = "Hook " + id
	}
	who += " of " + field("tenant")
	if field("kind") == "global" {
		who = "The global webhook"
	}
	var what string
	switch eventType {
	case "endpoint.failing":
		what = fmt.Sprintf("%s is failing: %s\nSee: ledgerhook status --endpoint %s", who, field("reason"), id)
	case "endpoint.disabled":
		what = fmt.Sprintf("%s is disabled: %s\nIts events are held until: ledgerhook endpoints resume %s --tenant %s", who, field("reason"), id, field("tenant"))
	case "endpoint.recovered":
		what = who + " has recovered."
	case "delivery.failed":
		what = fmt.Sprintf("%s has deliveries that ran out of attempts: %s. The latest error: %s\nSee: ledgerhook failed list --endpoint %s",
			who, showValue(rawjson.Field(data, "count")), field("reason"), id)
	default:
		return ""
	}
	return eventType + "\n" + what
}

// flatten calls visit for each value that says something, with its dotted path. Below depth, an object is one value.
func flatten(path string, value []byte, depth int, visit func(slackField)) {
	switch {
	case slices.Contains([]string{"null", `""`, "{}", "[]"}, string(value)):
	case rawjson.IsObject(value) && depth > 0:
		for name, member := range rawjson.Members(value) {
			// The precision keeps a long name from being copied for every value below it.
			flatten(strings.TrimPrefix(fmt.Sprintf("%s.%.*s", path, slackValue+1, rawjson.Name(name)), "."), member, depth-1, visit)
		}
	case path == "":
		visit(slackField{path: "data", value: value})
	default:
		visit(slackField{path: path, value: value})
	}
}

// isAboutMoney reports whether a field is one to show first: an amount, or what is needed to read one.
func isAboutMoney(path string) bool {
	path = strings.ToLower(path)
	return slices.ContainsFunc([]string{"amount", "balance", "currency", "precision"}, func(word string) bool { return strings.Contains(path, word) })
}

// showValue returns a string's text, and any other value as it was published.
func showValue(value []byte) string {
	if text, ok := rawjson.Text(value); ok {
		return showText(text)
	}
	return showText(string(value))
}

// showText leaves a long text out and does not shorten it, because the start of an amount is another amount.
func showText(text string) string {
	if len(text) > slackValue {
		return "(too long to show)"
	}
	return printable(text)
}

// printable keeps a text on one line, and removes the invisible characters that could reverse its digits.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return ' '
	}, text)
}
