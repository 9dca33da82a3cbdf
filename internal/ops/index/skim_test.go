package index

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func messageOf(t require.TestingT, records []*attempt.Record) *store.Message {
	text, err := store.Encode(records)
	require.NoError(t, err)
	return &store.Message{Subject: streams.AttemptSubject("ep", "delivered"), Data: text}
}

func TestSkimmingAgreesWithDecoding(t *testing.T) {
	t.Parallel()
	text := rapid.OneOf(rapid.SampledFrom([]string{"", "a", `"},{"seq":1,"state":"failed"}]`, `\`}), rapid.String())
	name, seldom := rapid.SampledFrom([]string{"", "a", "a", "a.b", "a.b", "é", `"`}), rapid.Map(rapid.IntRange(0, 20), func(n int) bool { return n == 7 })
	moment := rapid.Map(rapid.Int64Range(0, 1<<62), func(n int64) time.Time { return time.Unix(0, n).UTC() })
	record := rapid.Custom(func(t *rapid.T) *attempt.Record {
		return &attempt.Record{
			Sequence: rapid.Uint64().Draw(t, "seq"), Stored: moment.Draw(t, "at").UnixNano(), WebhookID: text.Draw(t, "id"),
			Tenant: name.Draw(t, "tenant"), Type: name.Draw(t, "type"), Replay: name.Draw(t, "replay"),
			Cause:  rapid.SampledFrom([]attempt.Cause{"", "", attempt.Replay, attempt.Manual, attempt.Check}).Draw(t, "cause"),
			Unowed: seldom.Draw(t, "unowed"), OnlyMissing: seldom.Draw(t, "only missing"),
			Number: rapid.IntRange(0, 9).Draw(t, "n"), Micros: rapid.Int64Min(0).Draw(t, "us"), Status: rapid.IntRange(0, 599).Draw(t, "status"),
			Time: moment.Draw(t, "time"), Next: moment.Draw(t, "next"), State: rapid.SampledFrom(attempt.States()).Draw(t, "state"),
			Error: text.Draw(t, "error"), Answer: text.Draw(t, "answer"), Headers: client.ResponseHeaders{"seq": text.Draw(t, "header")},
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		msg := messageOf(t, rapid.SliceOfN(record, 1, 3).Draw(t, "records"))
		want, err := attempt.Decode(msg)
		require.NoError(t, err)
		got, err := skim(msg)
		require.NoError(t, err)
		for _, r := range append(want, got...) {
			r.Error, r.Answer, r.Headers = "", "", nil
			if r.Cause != attempt.Check {
				r.WebhookID = ""
			}
		}
		require.Equal(t, want, got)
	})
}

func TestAnOrdinaryAttemptIsSkimmed(t *testing.T) {
	t.Parallel()
	first := &attempt.Retry{Sequence: 1, Stored: 2, Tenant: "a", Type: "paid", WebhookID: "msg_1"}
	records, ok := skimUsual(messageOf(t, []*attempt.Record{first.End("ep", attempt.Delivered, ""), first.End("ep", attempt.Failed, "no")}))
	require.True(t, ok)
	require.Len(t, records, 2)
}
