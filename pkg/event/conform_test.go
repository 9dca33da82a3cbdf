package event_test

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	cloudevents "github.com/cloudevents/sdk-go/v2/event"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestWhatIsSentConforms(t *testing.T) {
	t.Parallel()
	const unchanged = ""
	for given, want := range map[string]string{
		`"datacontenttype":"application/json; charset=utf-8","data":{}`: unchanged,
		`"datacontenttype":"text/plain","data":"words"`:                 unchanged,
		`"datacontenttype":"Application/JSON","data":{}`:                `"datacontenttype":"application/json","data":{}`,
		`"datacontenttype":"text/plain","data":{"a":1.10}`:              `"datacontenttype":"application/json","origdatacontenttype":"text/plain","data":{"a":1.10}`,
		`"datacontenttype":"a/b+json","data":1`:                         `"datacontenttype":"application/json","origdatacontenttype":"a/b+json","data":1`,
		`"datacontenttype":"json"`:                                      `"datacontenttype":"application/json","origdatacontenttype":"json"`,
		`"dataschema":"https://example.com/s.json#/a"`:                  unchanged,
		`"dataschema":"https://example.com/a b"`:                        `"dataschema":"https://example.com/a%20b"`,
		`"dataschema":"/s.json","origdataschema":1`:                     `"origdataschema":1,"origorigdataschema":"/s.json"`,
		`"subject":" ","a":-2147483648,"b":true`:                        `"a":-2147483648,"b":true`,
		`"a":2147483648,"b":1.50,"c":637831257272814404`:                `"a":"2147483648","b":"1.50","c":"637831257272814404"`,
		`"a":"x\ny","b":"\u00e9"`:                                       `"a":"x%0Ay","b":"\u00e9"`,
		`"schemaurl":"/s","datacontentencoding":"base64"`:               `"origdatacontentencoding":"base64","origschemaurl":"/s"`,
	} {
		if want == unchanged {
			want = given
		}
		e, err := event.Parse([]byte(head + "," + given + "}"))
		require.NoError(t, err)
		assert.Equal(t, head+","+want+"}", string(e.AppendConforming(nil)))
		stored, err := e.MarshalJSON()
		require.NoError(t, err)
		assert.JSONEq(t, head+","+given+"}", string(stored), "the log keeps what was published")
		_, err = e.SDK()
		require.NoError(t, err)
	}
}

func TestASourceIsEncodedOnlyWhereItMustBe(t *testing.T) {
	t.Parallel()
	for source, want := range map[string]string{
		"urn:bank:core": "", "https://u:p@[::1]:8080/a%20b?c=d#e": "", "mailto:a@example.com": "",
		"Core Ledger": "Core%20Ledger", "/são/{id}": "/s%C3%A3o/%7Bid%7D", "/100%": "/100%25", "/a?b[]=1#c#d": "/a?b%5B%5D=1#c%23d", "#": "%23",
	} {
		if want == "" {
			want = source
		}
		e := event.Event{ID: "1", Source: source, Type: "a"}
		require.NoError(t, e.Validate())
		assert.Equal(t, `{"specversion":"1.0","id":"1","source":"`+want+`","type":"a"}`, string(e.AppendConforming(nil)))
	}
}

// pieces generates texts that are made of up to six of the given pieces, and of awkward characters.
func pieces(of ...string) *rapid.Generator[string] {
	piece := rapid.OneOf(rapid.SampledFrom(of), rapid.SampledFrom(of), rapid.SampledFrom(strings.Split("a1 \"\\%#?/:@[]{|;é\u00a0\uffff😀", "")))
	return rapid.Map(rapid.SliceOfN(piece, 1, 6), func(all []string) string { return strings.Join(all, "") })
}

// acceptedEvents generates the events that Ledgerhook accepts, from both modes.
func acceptedEvents() *rapid.Generator[event.Event] {
	text := pieces("a", "%20", "%ab", "%0A", "%C3%A9")
	uri := pieces("https://", "urn:", "//", "example.com", "[::1]", "[fe80::1%25en0]", "[v1.a]", ":80", "u:p@", "/a", "%2F", "%", "?", "#", "*")
	media := rapid.OneOf(
		pieces("application/json", "text/plain", "Application/JSON", "a/b+json", "; charset=utf-8", `; a="é"`, ";a=1"),
		rapid.SampledFrom([]string{"text/json", "application/xml", "application/octet-stream", "text/plain;charset=UTF-8", " application/json"}))
	when := rapid.SampledFrom([]string{"2026-01-02t03:04:05z", "0000-01-01T00:00:00Z", "9999-12-31T23:59:59.999999999+23:59", "2026-01-02T3:04:05,5-00:60"})
	name := rapid.SampledFrom(strings.Fields("a 1 schemaurl validate emit constructor datacontentencoding origdataschema traceparent ledgerhookwrittenid"))
	number := rapid.SampledFrom(strings.Fields(`0 -0 1.0 1.5 1e2 1e999 2147483647 2147483648 -2147483649 637831257272814404 true "base64" "\u0000" ""`))

	return rapid.Custom(func(t *rapid.T) event.Event {
		header := map[string][]string{"ce-specversion": {"1.0"}}
		members := []string{`"specversion":"1.0"`}
		add := func(name string, values *rapid.Generator[string], required bool) {
			if required || rapid.Bool().Draw(t, "has "+name) {
				value := values.Draw(t, name)
				quoted, _ := json.Marshal(value)
				header["ce-"+name], members = []string{value}, append(members, fmt.Sprintf("%q:%s", name, quoted))
			}
		}
		add("id", text, true)
		add("source", rapid.OneOf(uri, rapid.Just("/core")), true)
		add("type", rapid.StringMatching(`[a-zA-Z0-9_:/-]{1,4}(\.[a-z:/]{1,3})?`), true)
		add("subject", text, false)
		add("dataschema", uri, false)
		add("datacontenttype", media, false)
		add("time", when, false)
		for _, extension := range rapid.SliceOfNDistinct(name, 0, 3, rapid.ID).Draw(t, "extensions") {
			if rapid.Bool().Draw(t, "literal") {
				members = append(members, fmt.Sprintf("%q:%s", extension, number.Draw(t, extension)))
			} else {
				add(extension, text, true)
			}
		}
		data := testbed.Documents().Draw(t, "data").Loose
		e, err := event.ParseMessage(header, []byte(data))
		switch rapid.IntRange(0, 3).Draw(t, "mode") {
		case 0:
			e, err = event.Parse(fmt.Appendf(nil, `{%s,"data":%s}`, strings.Join(members, ","), data))
		case 1:
			e, err = event.Parse(fmt.Appendf(nil, `{%s,"data_base64":%q}`, strings.Join(members, ","), base64.StdEncoding.EncodeToString([]byte(data))))
		case 2:
			e, err = event.Parse(fmt.Appendf(nil, `{%s}`, strings.Join(members, ",")))
		}
		if err != nil {
			e = event.Event{}
		}
		return e
	}).Filter(func(e event.Event) bool { return e.ID != "" })
}

// eventsPerCheck makes rapid's 100 checks try 3,000 events.
const eventsPerCheck = 30

func TestTheGoSDKReadsWhateverIsAccepted(t *testing.T) {
	t.Parallel()
	events := acceptedEvents()
	rapid.Check(t, func(t *rapid.T) {
		for range eventsPerCheck {
			e := events.Draw(t, "event")
			body := e.AppendConforming(nil)
			var theirs cloudevents.Event
			require.NoError(t, theirs.UnmarshalJSON(body), string(body))
			require.NoError(t, theirs.Validate(), string(body))
			require.Equal(t, e.Type, theirs.Type())
			require.True(t, e.Time.Equal(theirs.Time()))
			require.True(t, strings.HasSuffix(string(body), string(e.Data)+"}"), "the data keeps its bytes")

			// The HTTP API stores an event in structured mode, which must not change its id or what is sent.
			text, err := e.MarshalJSON()
			require.NoError(t, err)
			stored, err := event.Parse(text)
			require.NoError(t, err)
			require.Equal(t, e.WebhookID("t"), stored.WebhookID("t"))
			stored.Data = e.Data
			require.Equal(t, string(body), string(stored.AppendConforming(nil)))
		}
	})
}

func TestTheJavaScriptSDKReadsWhateverIsAccepted(t *testing.T) {
	t.Parallel()
	folder := filepath.Join("..", "..", "e2e", "node")
	if _, err := os.Stat(filepath.Join(folder, "node_modules")); err != nil {
		testbed.Missing(t, "e2e/node/node_modules")
	}
	judge := exec.CommandContext(t.Context(), testbed.Tool(t, "node"), "cloudevents-judge.js")
	judge.Dir, judge.Stderr = folder, os.Stderr
	input, err := judge.StdinPipe()
	require.NoError(t, err)
	output, err := judge.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, judge.Start())
	defer func() {
		assert.NoError(t, input.Close())
		assert.NoError(t, judge.Wait())
	}()

	events, verdicts := acceptedEvents(), json.NewDecoder(bufio.NewReader(output))
	rapid.Check(t, func(t *rapid.T) {
		for range eventsPerCheck {
			e := events.Draw(t, "event")
			body := e.AppendConforming(nil)
			fmt.Fprintln(input, base64.StdEncoding.EncodeToString(body))
			var verdict struct {
				ID, Type, Error string
				SameData        bool
			}
			require.NoError(t, verdicts.Decode(&verdict))
			require.Empty(t, verdict.Error, string(body))
			require.Equal(t, strings.ReplaceAll(e.ID, "\uffff", "%EF%BF%BF"), verdict.ID)
			require.Equal(t, e.Type, verdict.Type)
			require.True(t, verdict.SameData, string(body))
		}
	})
}
