package keyindex_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func open(t *testing.T, dir string) *keyindex.Index {
	t.Helper()
	x, err := keyindex.Open(keyindex.Config{Dir: dir, Name: "DIR", Buffered: 200, Log: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	return x
}

// randomKeys returns keys of which many repeat, and many have the same home in any file.
func randomKeys(random *rand.Rand, n int) []keyindex.Key {
	keys := make([]keyindex.Key, n)
	for i := range keys {
		keys[i] = keyindex.Key{High: random.Uint64(), Low: random.Uint32()}
		if random.IntN(4) == 0 {
			keys[i] = keyindex.Key{High: []uint64{0, 1 << 63, ^uint64(0)}[random.IntN(3)], Low: random.Uint32N(200)}
		}
	}
	return keys
}

func TestAnIndexAgreesWithAMapThroughRestartsExpiryAndDamage(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		random, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
		x, want := open(t, dir), map[keyindex.Key]uint32{}
		var packs [][]keyindex.Key
		var floor uint32
		check := func() error {
			if x.Position().Next < floor {
				x.Reset(floor, 0)
			}
			if err := x.Forget(t.Context(), floor); err != nil {
				return err
			}
			for n := x.Position().Next; int(n) < len(packs); n++ {
				if err := x.Add(t.Context(), n, uint64(n), packs[n]); err != nil {
					return err
				}
			}
			for _, k := range append(randomKeys(random, 30), packs[random.IntN(len(packs))]...) {
				pack, found, err := x.Get(k)
				if err != nil {
					return err
				}
				newest, added := want[k]
				require.Equal(t, added && newest >= floor, found, "seed %d", seed)
				require.True(t, !found || pack == newest, "seed %d", seed)
			}
			return nil
		}
		for n := range uint32(80) {
			packs = append(packs, randomKeys(random, random.IntN(150)))
			for _, k := range packs[n] {
				want[k] = n
			}
			switch random.IntN(12) {
			case 0:
				floor += random.Uint32N(n-floor+1) / 2
			case 1, 2:
				require.NoError(t, x.Close())
				if random.IntN(2) == 0 {
					flipABit(t, random, dir)
				}
				x = open(t, dir)
			}
			err := check()
			if errors.Is(err, keyindex.ErrDamaged) {
				err = check()
			}
			require.NoError(t, err, "seed %d", seed)
		}
		require.NoError(t, x.Close())
	}
}

func flipABit(t *testing.T, random *rand.Rand, dir string) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	require.NoError(t, err)
	path := paths[random.IntN(len(paths))]
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	if len(data) > 0 {
		data[random.IntN(len(data))] ^= 1 << random.IntN(8)
		require.NoError(t, os.WriteFile(path, data, 0o600))
	}
}

func TestTheFilesDoNotGrowOnceOldPacksAreForgottenAndAreKeptOverARestart(t *testing.T) {
	t.Parallel()
	const kept, each = 10, 200
	random, dir := rand.New(rand.NewPCG(1, 0)), t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "not ours"), nil, 0o600))
	x := open(t, dir)
	var n uint32
	add := func(keys int) {
		require.NoError(t, x.Add(t.Context(), n, 9, randomKeys(random, keys)))
		n++
		require.NoError(t, x.Forget(t.Context(), max(n, kept)-kept))
	}
	for n < 80 {
		add(2 * each)
	}
	// A finished merge is collected only when a pack is added. Small packs cannot outrun the merges on a slow machine.
	testbed.Eventually(t, "the merges to catch up", func() bool {
		add(1)
		return x.Room() < 2*3*kept*2*each*18
	})
	add(2 * each) // enough keys for all to be written
	require.NoError(t, x.Close())
	x = open(t, dir)
	assert.Equal(t, n, x.Position().Next)
	assert.FileExists(t, filepath.Join(dir, "not ours"))

	_, err := keyindex.Open(keyindex.Config{Dir: dir, Name: "DIR"})
	require.ErrorContains(t, err, "another ledgerhook is using this folder")
	require.NoError(t, x.Close())
}

func TestKeysWaitInMemoryWhileNoFileCanBeWritten(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	dir := filepath.Join(t.TempDir(), "index")
	x, err := keyindex.Open(keyindex.Config{Dir: dir, Name: "DIR", Buffered: 10, Log: slog.New(slog.NewTextHandler(&log, nil))})
	require.NoError(t, err)
	defer x.Close()
	require.NoError(t, os.RemoveAll(dir))
	require.NoError(t, os.WriteFile(dir, nil, 0o600))
	keys := randomKeys(rand.New(rand.NewPCG(1, 0)), 100)
	require.NoError(t, x.Add(t.Context(), 0, 0, keys))
	_, found, err := x.Get(keys[0])
	require.NoError(t, err)
	assert.True(t, found)
	assert.Contains(t, log.String(), "set DIR to a folder with room")
}

// BenchmarkSize reports what an Index costs as it grows. A transaction has one key, or two if it has a parent.
func BenchmarkSize(b *testing.B) {
	for _, millions := range []int{2, 20} {
		b.Run(fmt.Sprint(millions, " million keys"), func(b *testing.B) {
			config, total := keyindex.Config{Dir: b.TempDir(), Log: slog.New(slog.DiscardHandler)}, millions*1_000_000
			x, err := keyindex.Open(config)
			require.NoError(b, err)
			keys, began := make([]keyindex.Key, 500), time.Now()
			for pack := range uint32(total / len(keys)) {
				for i := range keys {
					keys[i] = keyindex.Key{High: rand.Uint64(), Low: rand.Uint32()}
				}
				require.NoError(b, x.Add(b.Context(), pack, 0, keys))
			}
			filled := time.Since(began)
			require.NoError(b, x.Close())

			began = time.Now()
			x, err = keyindex.Open(config)
			require.NoError(b, err)
			defer x.Close()
			opened := time.Since(began)
			for b.Loop() {
				_, _, err = x.Get(keyindex.Key{High: rand.Uint64()})
			}
			require.NoError(b, err)
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			b.ReportMetric(float64(filled.Nanoseconds())/float64(total), "ns/added-key")
			b.ReportMetric(float64(opened.Microseconds()), "µs/open")
			b.ReportMetric(float64(stats.HeapAlloc), "heap-B")
			b.ReportMetric(float64(x.Room()/2)/float64(total), "disk-B/key")
		})
	}
}
