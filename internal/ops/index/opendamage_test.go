package index_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// overwrite changes an open file in place, so that the index sees the change through its memory map.
func overwrite(t *testing.T, path string, change func(content []byte) []byte) {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	changed := change(bytes.Clone(content))
	require.False(t, bytes.Equal(content, changed), "the file is to be damaged")
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	require.NoError(t, err)
	_, err = file.Write(changed)
	require.NoError(t, errors.Join(err, file.Truncate(int64(len(changed))), file.Close()))
}

func TestDamageToTheOpenFileNeverChangesAnAnswer(t *testing.T) {
	t.Parallel()
	replace := func(old, damaged string) func([]byte) []byte {
		return func(content []byte) []byte { return bytes.ReplaceAll(content, []byte(old), []byte(damaged)) }
	}
	page := os.Getpagesize()
	for name, change := range map[string]func([]byte) []byte{
		"a value":           replace("paid", "pain"),
		"a pack's key":      replace("z\x00\x00\x00\x00\x00\x00\x00\x01", "z\x00\x00\x00\x00\x00\x00\x01\x01"),
		"the counts' key":   replace("c\x00\x00\x00\x00\x00\x00\x00\x00", "b\x00\x00\x00\x00\x00\x00\x00\x00"),
		"a replay's id":     replace("rpl", "rpm"),
		"an endpoint's id":  replace("ep", "eq"),
		"emptied":           func([]byte) []byte { return nil },
		"cut after 2 pages": func(content []byte) []byte { return content[:2*page] },
		"zeroed":            func(content []byte) []byte { return make([]byte, len(content)) },
		"the newer meta page": func(content []byte) []byte {
			const transactionID = 64 // its offset in a meta page
			newer := 0
			if binary.NativeEndian.Uint64(content[page+transactionID:]) > binary.NativeEndian.Uint64(content[transactionID:]) {
				newer = page
			}
			content[newer+transactionID] ^= 1
			return content
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, dir := newFixture(t), t.TempDir()
			f.publishEveryKind()
			f.run(dir)
			want := f.answers()
			f.stop()
			// Nothing writes until Run starts, so the damage cannot overlap a transaction.
			f.open(dir)
			overwrite(t, filepath.Join(dir, "index.db"), change)
			_, err := f.tryAnswers()
			require.ErrorAs(t, err, new(*index.BehindError))

			f.follow()
			testbed.Eventually(t, "a rebuild", func() bool { return f.rebuilds() == 1 })
			f.sync()
			assert.Equal(t, want, f.answers())
		})
	}
}

func TestAQueryFailsIfTheIndexWasReplacedSinceItsSync(t *testing.T) {
	t.Parallel()
	f, events, _ := newLossyFixture(t)
	f.publishEveryKind()
	f.run("")
	require.NoError(t, events.DeleteMsg(t.Context(), 2))
	testbed.Eventually(t, "a rebuild", func() bool {
		_, err := f.Standings()
		return err != nil
	})
	_, _, err := f.Deliveries([]string{"ep"}, index.Filter{}, index.Cursor{}, 10)
	require.ErrorAs(t, err, new(*index.BehindError))
	f.sync()
	assert.Len(t, f.answers().Events, eventsOfEveryKind-1)
}
