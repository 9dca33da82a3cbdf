package ordering_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
)

type delivery = ordering.Delivery[string]

// A model is a scheduler that compares each delivery with every other.
type model struct {
	keys    map[uint64][]ordering.Key
	running map[uint64]bool
}

func (m model) mayStart(sequence uint64) bool {
	for other, keys := range m.keys {
		shared := slices.ContainsFunc(keys, func(key ordering.Key) bool { return slices.Contains(m.keys[sequence], key) })
		if shared && (other < sequence || m.running[other]) {
			return false
		}
	}
	return !m.running[sequence]
}

func (m model) blocked() []uint64 {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m.keys)), m.mayStart)
}

func TestTheSchedulerAgreesWithComparingEveryPair(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(r *rapid.T) {
		var s ordering.Scheduler[string]
		m := model{keys: map[uint64][]ordering.Key{}, running: map[uint64]bool{}}
		choose := func(r *rapid.T) *delivery {
			if len(m.keys) == 0 {
				r.Skip()
			}
			return s.Get(rapid.SampledFrom(slices.Sorted(maps.Keys(m.keys))).Draw(r, "sequence"))
		}
		// A delivery that is freed and not returned would wait for ever.
		checkFreed := func(r *rapid.T, ended *delivery, wereBlocked []uint64, returned []*delivery) {
			for _, sequence := range wereBlocked {
				if sequence != ended.Sequence && m.mayStart(sequence) {
					require.True(r, slices.Contains(returned, s.Get(sequence)), "%d was freed", sequence)
				}
			}
		}
		r.Repeat(map[string]func(*rapid.T){
			"add": func(r *rapid.T) {
				sequence := rapid.Uint64Range(1, 12).Draw(r, "sequence")
				keys := rapid.SliceOfNDistinct(rapid.SampledFrom([]ordering.Key{0, 1, 2, 3}), 0, 3, rapid.ID).Draw(r, "keys")
				if _, known := m.keys[sequence]; !known {
					m.keys[sequence] = keys
				}
				require.Equal(r, m.keys[sequence], s.Add(sequence, keys).Keys())
			},
			"start": func(r *rapid.T) {
				d := choose(r)
				allowed := m.mayStart(d.Sequence)
				require.Equal(r, allowed, s.Start(d))
				m.running[d.Sequence] = m.running[d.Sequence] || allowed
			},
			"stop": func(r *rapid.T) {
				d, blocked := choose(r), m.blocked()
				delete(m.running, d.Sequence)
				checkFreed(r, d, blocked, s.Stop(d))
			},
			"finish": func(r *rapid.T) {
				d, blocked := choose(r), m.blocked()
				delete(m.running, d.Sequence)
				delete(m.keys, d.Sequence)
				checkFreed(r, d, blocked, s.Finish(d))
				require.Nil(r, s.Get(d.Sequence))
			},
			"": func(r *rapid.T) {
				require.Equal(r, len(m.keys), s.Size())
				require.Len(r, slices.Collect(s.All), len(m.keys))
				for d := range s.All {
					require.Equal(r, m.running[d.Sequence], d.Running())
				}
			},
		})
	})
}

func TestADeliveryThatWaitsForItsRetryHoldsUpOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	var s ordering.Scheduler[string]
	stuck, transfer := s.Add(1, []ordering.Key{1}), s.Add(2, []ordering.Key{1, 2})
	behindTransfer, unrelated := s.Add(3, []ordering.Key{2}), s.Add(4, []ordering.Key{3})
	require.True(t, s.Start(stuck))
	s.Stop(stuck)
	assert.False(t, s.Start(transfer))
	assert.False(t, s.Start(behindTransfer))
	assert.True(t, s.Start(unrelated))
	assert.Equal(t, []*delivery{transfer}, s.Finish(stuck))
	assert.True(t, s.Start(transfer))
}

func TestAnEarlierDeliveryThatArrivesLateWaitsForTheRunningOne(t *testing.T) {
	t.Parallel()
	var s ordering.Scheduler[string]
	later := s.Add(3, []ordering.Key{1})
	require.True(t, s.Start(later))
	earlier := s.Add(1, []ordering.Key{1})
	s.Finish(s.Add(2, []ordering.Key{1}))
	assert.False(t, s.Start(earlier))
	assert.Equal(t, []*delivery{earlier}, s.Stop(later))
	assert.False(t, s.Start(later))
	assert.True(t, s.Start(earlier))
}

func TestADeliveryWithManyKeysCountsAsSeveral(t *testing.T) {
	t.Parallel()
	var s ordering.Scheduler[string]
	var keys []ordering.Key
	for key := range ordering.Key(1000) {
		keys = append(keys, key)
	}
	d := s.Add(1, keys)
	assert.Greater(t, s.Size(), 10)
	s.Finish(d)
	assert.Zero(t, s.Size())
}
