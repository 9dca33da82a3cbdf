package eventlog

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	_ "github.com/ledgerhook/ledgerhook/internal/tools/testbed" // seeds rapid
)

func message(sequence uint64, second int64, tenant, data string) *store.Message {
	return &store.Message{
		Subject: "ledger." + tenant + ".paid", Sequence: sequence, Time: time.Unix(second, 0),
		Data: fmt.Appendf(nil, `{"specversion":"1.0","source":"test","id":"1","type":"paid","data":%s}`, data),
	}
}

func TestACacheAnswersAsReadDoes(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		var cache Cache
		for range 40 {
			msg := message(
				rapid.SampledFrom([]uint64{1, 2, 1 + cacheSlots}).Draw(t, "sequence"), rapid.Int64Range(1, 2).Draw(t, "time"),
				rapid.SampledFrom([]string{"a", "b"}).Draw(t, "tenant"), rapid.SampledFrom([]string{"1", "2", "{"}).Draw(t, "data"),
			)
			want, refusal := Read(msg)
			got, err := cache.Read(msg)
			require.Equal(t, want, got)
			require.Equal(t, fmt.Sprint(refusal), fmt.Sprint(err))
		}
	})
}

func TestACacheKeepsTheNewestSmallEvents(t *testing.T) {
	t.Parallel()
	var cache Cache
	read := func(msg *store.Message) *Entry {
		entry, err := cache.Read(msg)
		require.NoError(t, err)
		return entry
	}
	newest := read(message(1+cacheSlots, 2, "a", "1"))
	read(message(1, 1, "a", "1"))
	assert.Same(t, newest, read(message(1+cacheSlots, 2, "a", "1")))

	long, headed := message(2, 1, "a", strings.Repeat("1", maxCached)), message(3, 1, "a", "1")
	headed.Header = nats.Header{"Note": {strings.Repeat("x", maxCached)}}
	for _, msg := range []*store.Message{long, headed} {
		first := read(msg)
		assert.NotSame(t, first, read(msg))
	}
}
