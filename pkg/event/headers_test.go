package event_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// binaryHeader returns the headers of a valid event, with the given names and values put over them.
func binaryHeader(pairs ...string) map[string][]string {
	header := map[string][]string{"ce-specversion": {"1.0"}, "ce-id": {"1"}, "ce-source": {"/s"}, "ce-type": {"a"}}
	for i := 0; i < len(pairs); i += 2 {
		header["ce-"+pairs[i]] = []string{pairs[i+1]}
	}
	return header
}

func TestHeaderValuesAreReadAsTheBindingWritesThemOrElseKept(t *testing.T) {
	t.Parallel()
	for written, want := range map[string]string{
		"Euro%20%E2%82%AC%20%f0%9f%98%80": "Euro € 😀",
		`"a b"`:                           "a b",
		`"say \"hi\" \\ 100%25"`:          `say "hi" \ 100%`,
		"%22a%22":                         `"a"`,
		"%2541":                           "%41",
		"a \t":                            "a",
		`"a" or "b"`:                      `"a" or "b"`,
		`"a\"`:                            `"a\"`,
		"100%":                            "100%",
		"10%ab":                           "10%ab",
		"5%fee":                           "5%fee",
		"5%10":                            "5%10",
		"%C0%A0":                          "%C0%A0",
	} {
		e, err := event.ParseMessage(binaryHeader("id", written, "source", written, "subject", written, "note", written), nil)
		require.NoError(t, err, written)
		assert.Equal(t, []string{want, want, want, want}, []string{e.ID, e.Source, e.Subject, e.Extension("note")})
	}

	e, err := event.ParseMessage(binaryHeader(
		"specversion", `"1.0"`, "id", `"1"`, "source", `"urn:a"`, "type", `"urn%3Aa/b"`, "time", `"2026-01-02T03:04:05Z" `, "note", "caf\xe9",
	), []byte("\uFEFF {}"))
	require.NoError(t, err)
	assert.Equal(t, `{"specversion":"1.0","id":"1","source":"urn:a","type":"urn:a/b","time":"2026-01-02T03:04:05Z","note":"caf%E9","data":{}}`,
		string(e.AppendConforming(nil)))
	assert.Equal(t, event.Event{Source: "urn:a", ID: "1"}.WebhookID("t"), e.WebhookID("t"), "no release has given it another")
}

// The first release only percent-decoded a header, and hashed the result.
func TestAnEventInBinaryModeKeepsTheWebhookIDThatItHad(t *testing.T) {
	t.Parallel()
	released := func(written string) (value string, accepted bool) {
		value, err := url.PathUnescape(written)
		if err != nil {
			value = written
		}
		return value, strings.TrimSpace(value) != "" && utf8.ValidString(value) && !strings.ContainsFunc(value, unicode.IsControl)
	}
	text := pieces("a", `"`, "%20", "%22", "%25", "%ab")
	values := rapid.OneOf(text, rapid.Map(text, func(s string) string { return `"` + s + `"` }))
	rapid.Check(t, func(t *rapid.T) {
		for range eventsPerCheck {
			writtenID, writtenSource := values.Draw(t, "id"), values.Draw(t, "source")
			id, idAccepted := released(writtenID)
			source, sourceAccepted := released(writtenSource)
			if _, err := url.Parse(source); err != nil || !idAccepted || !sourceAccepted {
				continue
			}
			want := event.Event{Source: source, ID: id}.WebhookID("t")
			e, err := event.ParseMessage(binaryHeader("id", writtenID, "source", writtenSource), nil)
			require.NoError(t, err)
			require.Equal(t, want, e.WebhookID("t"))
			text, err := e.MarshalJSON()
			require.NoError(t, err)
			stored, err := event.Parse(text)
			require.NoError(t, err)
			require.Equal(t, want, stored.WebhookID("t"))
			require.NotContains(t, string(stored.AppendConforming(nil)), "ledgerhook")

			stored.ID += "2"
			require.NotEqual(t, want, stored.WebhookID("t"), "a changed copy is another event")
		}
	})
}

func TestAnEventAtTheLimitsIsStillAccepted(t *testing.T) {
	t.Parallel()
	pairs := []string{
		"id", `"` + strings.Repeat("%41", 1022) + `"`, "source", `"/s"`, "subject", "s", "time", "2026-01-02T03:04:05Z",
		"dataschema", "urn:a", "datacontenttype", "application/json", "long", strings.Repeat("%41", 1000) + "%0A",
	}
	for i := range 31 {
		pairs = append(pairs, fmt.Sprint("e", i), "v")
	}
	e, err := event.ParseMessage(binaryHeader(pairs...), []byte("1"))
	require.NoError(t, err)
	text, err := e.MarshalJSON()
	require.NoError(t, err)
	_, err = event.Parse(text)
	require.NoError(t, err)
	_, err = event.ParseMessage(binaryHeader(append(pairs, "more", "v")...), nil)
	require.ErrorContains(t, err, "more than 32 extensions")
}
