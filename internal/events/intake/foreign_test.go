package intake_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
)

func TestInputOfAnotherKindIsNamedWithTheRightForm(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"transaction_id,amount\ntxn_1,5\n":     "a CSV file",
		"\r\n\"id\";\"amount\"\r\n\"1\";\"5\"": "a CSV file",
		"id\tamount\n1\t5":                     "a CSV file",
		`<?xml version="1.0"?><a/>`:            "XML",
		`{"amount":5,"currency":"USD"}`:        "line 1: this looks like a transaction",

		`[{"transaction_id":"txn_1","source":"bln_1","destination":"bln_2"}]`: "line 1: this looks like a transaction",
	} {
		_, err := intake.File([]byte(text))
		require.ErrorContains(t, err, want)
		require.ErrorContains(t, err, `{"event":"transaction.applied"`)
	}
	for raw, want := range map[string]string{"PK\x03\x04\x14\x00": "spreadsheet", "\xD0\xCF\x11\xE0\xA1": "Excel", "\x1F\x8B\x08": "gunzip"} {
		require.ErrorContains(t, intake.CheckKind([]byte(raw)), want)
	}
	require.NoError(t, intake.CheckKind([]byte(`{"event":"a","data":"PK"}`)))
}

func TestACloudEventMayHaveAnExtensionThatATransactionHas(t *testing.T) {
	t.Parallel()
	_, err := intake.Event([]byte(`{"SpecVersion":"1.0","ID":"1","source":"a","type":"b","amount":5}`))
	require.NoError(t, err)
}

func TestTwoDifferentEventsWithOneIDAreNamed(t *testing.T) {
	t.Parallel()
	events, err := intake.File([]byte(`{"event":"a","eventId":"1","data":{"n":1}}
{"event":"a","eventId":"1","data":{ "n": 1 }}
{"event":"a","eventId":"1","data":{"n":2}}
{"event":"b","eventId":"1","data":{"n":1}}
{"specversion":"1.0","source":"other","id":"1","type":"b"}
{"event":"a","data":1}
{"event":"a","data":2}`))
	require.NoError(t, err)
	warnings := intake.SharedIDs(events)
	require.Len(t, warnings, 2)
	assert.Contains(t, warnings[0], `line 3 has the id "1" of a different event on line 1`)
	assert.Contains(t, warnings[1], "line 4 ")
}

func TestATimestampMayBeWrittenAsPostgreSQLWritesIt(t *testing.T) {
	t.Parallel()
	e, err := intake.Event([]byte(`{"event":"a","data":1,"timestamp":"2026-12-01 15:04:05.25+01"}`))
	require.NoError(t, err)
	assert.Equal(t, "2026-12-01T15:04:05.25+01:00", e.Time.Format("2006-01-02T15:04:05.999Z07:00"))
	for _, text := range []string{"2026-12-01 15:04:05", "2026-12-01", "yesterday", "2h"} {
		_, err := intake.Event([]byte(`{"event":"a","data":1,"timestamp":"` + text + `"}`))
		require.ErrorContains(t, err, "timestamp", text)
	}
}
