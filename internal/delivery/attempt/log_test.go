package attempt_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestABatchOfTheLargestRecordsIsStoredWholeAndOnce(t *testing.T) {
	t.Parallel()
	log := attempt.NewLog(testbed.Streams(t, streams.Settings{}))
	var records, got []*attempt.Record
	for i := range uint64(256) {
		records = append(records, &attempt.Record{
			Endpoint: "global", Sequence: i, Time: time.Now().UTC(), State: []attempt.State{attempt.Failed, attempt.Waiting}[i%2],
			Answer: strings.Repeat("\x00", attempt.AnswerLength), Error: strings.Repeat("\x00", attempt.AnswerLength),
		})
	}
	for range 2 {
		_, err := log.Append(t.Context(), records)
		require.NoError(t, err)
	}
	for record, err := range log.Scan(t.Context(), "global", 1) {
		require.NoError(t, err)
		got = append(got, record)
	}
	require.ElementsMatch(t, records, got)
	require.Equal(t, records[255], got[255], "the latest record comes last")
}
