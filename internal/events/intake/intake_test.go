package intake_test

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const good = `{"event":"a.b","data":1}`

func TestFileReadsEachShapeAndKnowsItsLines(t *testing.T) {
	t.Parallel()
	for text, want := range map[string][]int{
		good:                                    {1},
		"\n" + good + "\r\n\r\n" + good:         {2, 4},
		"[\n" + good + ",\n\n" + good + "\n]\n": {2, 4},
		"{\n\"event\":\"a\",\n\"data\":{}\n}" + good: {1, 4},
		"[" + good + "]\n\uFEFF[" + good + "]":       {1, 2},
		"\n[ ]\n":                                    nil,
	} {
		events, err := intake.File([]byte(text))
		require.NoError(t, err, text)
		var lines []int
		for _, e := range events {
			lines = append(lines, e.Line)
		}
		assert.Equal(t, want, lines, text)
	}
}

func TestFileNamesEveryBadLineAndReturnsNoEvents(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		good + "\n{\"event\":\"a\",\"data\":\n" + good + "\n": `^line 2: not valid JSON: unexpected EOF$`,
		good + "\n{\"event\":\"a\"\n" + good + "\n5\n":        `^line 2: not valid JSON.*\nline 4: the event is not a JSON object$`,
		"a title\nand more\n" + good + "\n{}":                 `^line 1: not valid JSON.*\nline 2: not valid JSON.*\nline 4: event: is required$`,
		"{\n  \"event\": \"a\",\n  \"data\": {,}\n}":          `^line 3: not valid JSON[^\n]*$`,
		"{ \"event\": \"a\",\n  \"data\": {,}\n}":             `^line 2: not valid JSON[^\n]*$`,
		"[\n" + good + ",\n{\"event\":\"a.\",\"data\":1}\n]":  `^line 3: event:`,
		"[\n" + good + "\n" + good + "\n]":                    `^line 3: not valid JSON[^\n]*$`,
		strings.Repeat("{}\n", 100):                           `line 20: event: is required\nthe rest was not checked$`,
		"[" + strings.Repeat("{},", 100) + "{}]":              `line 1: event: is required\nthe rest was not checked$`,
	} {
		events, err := intake.File([]byte(text))
		require.Error(t, err, text)
		assert.Regexp(t, want, err.Error())
		assert.Empty(t, events)
	}
}

func TestBlnkIDsMergeRepeatsAndNothingElse(t *testing.T) {
	t.Parallel()
	id := func(body string) string {
		e, err := intake.Blnk([]byte(body))
		require.NoError(t, err)
		return e.ID
	}
	applied := id(`{"event":"transaction.applied","data":{"transaction_id":"t1"}}`)
	assert.Equal(t, applied, id(`{"hook_type":"POST_TRANSACTION","transaction_id":"t1","data":{"status":"APPLIED"}}`))
	assert.NotEqual(t, applied, id(`{"event":"transaction.inflight","data":{"transaction_id":"t1"}}`))
	assert.NotEqual(t, id(`{"event":"transaction.applied","data":{"n":1}}`), id(`{"event":"transaction.applied","data":{"n":2}}`))
	assert.NotEqual(t, id(`{"event":"system.error","data":{"transaction_id":"t1","n":1}}`), id(`{"event":"system.error","data":{"transaction_id":"t1"}}`))
	assert.Equal(t, id(good), id(good))

	_, err := intake.Blnk([]byte(`{"hook_type":"POST_TRANSACTION","data":{"status":"a\",\"b"}}`))
	require.ErrorContains(t, err, "data.status:")
}

// Whatever a parser accepts, the publisher accepts; whatever it refuses, it explains.
func FuzzParsers(f *testing.F) {
	f.Add([]byte(good + "\n[" + good + `,{"specversion":"1.0","id":"1","source":"s","type":"a"}]`))
	f.Add([]byte(`[{"event":"a","eventId":"1","timestamp":"2026-01-01T00:00:00+01:00","data":[]}]`))
	f.Add([]byte(testbed.BlnkRequests(f, "hook")[0].Body))
	f.Fuzz(func(t *testing.T, text []byte) {
		var accepted []event.Event
		for _, parse := range []func([]byte) (event.Event, error){intake.Event, intake.Blnk} {
			if e, err := parse(text); err == nil {
				accepted = append(accepted, e)
			} else {
				require.ErrorAs(t, err, new(*event.FieldError))
			}
		}
		batch, _ := intake.Batch(text)
		accepted = append(accepted, batch...)
		if utf8.Valid(text) {
			numbered, err := intake.File(text)
			if err != nil {
				require.Regexp(t, `^line \d+: `, err.Error())
			}
			for _, e := range numbered {
				accepted = append(accepted, e.Event)
			}
		}
		for _, e := range accepted {
			require.NoError(t, e.Validate())
		}
	})
}
