package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/audit"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// largeEvents fill the log's first block, and begin the second.
const largeEvents = 45

func largeBody(sequence uint64) string {
	return fmt.Sprintf(`{"hash":"%x","text":"%s"}`, sha256.Sum256(fmt.Append(nil, sequence)), strings.Repeat(fmt.Sprintf("%04d,", sequence), 40_000))
}

// holdCompressedEvents returns a paused endpoint that is owed largeEvents, once most of them are compressed.
func (a *app) holdCompressedEvents(receiver *testbed.Receiver) (id string) {
	a.t.Helper()
	id = a.createEndpoint("acme", receiver.URL, `,"active":false`)
	for sequence := uint64(1); sequence <= largeEvents; sequence++ {
		require.Equal(a.t, sequence, a.emitFor("acme", "a.b", largeBody(sequence)))
	}
	a.waitUntilCompressed()
	return id
}

// firstBlock returns the path of the log's oldest block, which after a restore is not 1.blk.
func (a *app) firstBlock() string {
	a.t.Helper()
	blocks, err := filepath.Glob(filepath.Join(streamFolder(a.env["DATA_DIR"], streams.Log), "msgs", "*.blk"))
	require.NoError(a.t, err)
	require.NotEmpty(a.t, blocks)
	return blocks[0]
}

func (a *app) waitUntilCompressed() (block []byte) {
	a.t.Helper()
	testbed.Eventually(a.t, "the first block to be compressed", func() bool {
		block, _ = os.ReadFile(a.firstBlock())
		return bytes.HasPrefix(block, []byte("cmp"))
	})
	return block
}

// spoilCompressed changes the first block from the hash in an event's body on, which no compression can shorten.
func (a *app) spoilCompressed(sequence uint64, size int, change func([]byte)) {
	a.t.Helper()
	block := a.waitUntilCompressed()
	at := bytes.Index(block, []byte(largeBody(sequence)[20:40]))
	require.Positive(a.t, at)
	change(block[at : at+size])
	// The file is changed in place, because a running server must not find it empty.
	file, err := os.OpenFile(a.firstBlock(), os.O_WRONLY, 0)
	require.NoError(a.t, err)
	defer file.Close()
	_, err = file.WriteAt(block[at:at+size], int64(at))
	require.NoError(a.t, err)
}

// release resumes the endpoint, and returns the sequences that arrive. Each must have its own body.
func (a *app) release(id string, receiver *testbed.Receiver, count int) []uint64 {
	a.t.Helper()
	a.patch("acme", id, `{"active":true}`)
	testbed.Eventually(a.t, "the events to arrive", func() bool { return len(distinct(receiver)) >= count })
	for _, r := range receiver.Requests() {
		require.True(a.t, strings.Contains(r.Body, largeBody(r.Sequence())), "the body of %d differs", r.Sequence()) //nolint:testifylint // too large to print
	}
	return distinct(receiver)
}

func distinct(receiver *testbed.Receiver) []uint64 {
	return slices.Compact(slices.Sorted(slices.Values(sequencesOf(receiver.Requests()))))
}

func TestABitThatFlipsInACompressedBlockWhileTheServerRunsIsPutRight(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), newApp(t, env{"PROFILING": "true"})
	a.binary = plainBinary
	id := a.start().holdCompressedEvents(receiver)
	a.spoilCompressed(20, 1, flipBit)
	// The server keeps a block in memory until the next collection of garbage, and an audit then has it read the file.
	testbed.Eventually(t, "the repair to be on record", func() bool {
		a.probe("/debug/pprof/heap?gc=1")
		a.run("", "audit")
		return strings.Contains(a.run("", "damage").stdout, "put right")
	})
	assert.Len(t, a.release(id, receiver, largeEvents), largeEvents)
	assert.Equal(t, []string{"LEDGER repaired"}, a.outcomes())
}

func TestTheEventsLostFromACompressedBlockAreNamedAndABackupHasThem(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), newApp(t, nil)
	a.binary = plainBinary
	id := a.start().holdCompressedEvents(receiver)
	whole := a.takeBackup()
	a.kill()
	a.spoilCompressed(20, 80, blank)
	a.start()
	lost := decodeAudit(t, a.run("", "audit", "--json").stdout).Lost
	require.Len(t, lost, 1)
	from, to := lost[0].From, lost[0].To
	assert.EqualValues(t, 20, from)
	assert.Less(t, to-from, uint64(6), "a chunk has 1 MiB")
	assert.Contains(t, a.run("", "damage").stdout, "These sequences are missing: "+lost.String()+".")
	arrived := a.release(id, receiver, largeEvents-int(to-from+1))
	assert.False(t, slices.ContainsFunc(arrived, func(sequence uint64) bool { return sequence >= from && sequence <= to }))
	a.stop()

	restored := newApp(t, nil)
	restored.binary = plainBinary
	restored.restoreFrom(whole).waitUntilCompressed()
	assert.Len(t, restored.start().release(id, receiver, largeEvents), largeEvents)
	assert.Empty(t, restored.outcomes())
}

func decodeAudit(t *testing.T, text string) (report audit.Report) {
	t.Helper()
	require.NoError(t, json.Unmarshal([]byte(text), &report))
	return report
}
