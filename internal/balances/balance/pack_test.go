package balance

import (
	"encoding/binary"
	"fmt"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func drawKey(t *rapid.T, whole bool) key {
	n := rapid.IntRange(0, 5).Draw(t, "key")
	switch k := keyOf("t", "k", fmt.Sprint(n)); {
	case n == 0:
		return ""
	case whole:
		return k
	default:
		return k[:16]
	}
}

func drawText(t *rapid.T) string {
	const id = "6ba7b810-9dad-11d1-80b4-00c04fd430c8"
	return rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{
		"", id, "bln_" + id, id + id, "bln_", "6BA7B810-9DAD-11D1-80B4-00C04FD430C8", "6ba7b8109dad11d180b400c04fd430c8",
	})).Draw(t, "text")
}

func drawAmount(t *rapid.T) *big.Int {
	n, _ := new(big.Int).SetString(rapid.StringMatching(`-?[0-9]{1,80}`).Draw(t, "amount"), 10)
	return n
}

func drawTime(t *rapid.T) time.Time {
	nanos := rapid.OneOf(rapid.Int64Range(0, 999_999_999), rapid.SampledFrom([]int64{0, 1000, 999_999_000})).Draw(t, "nanos")
	return time.Unix(rapid.Int64Range(-62135596800, 253402300799).Draw(t, "seconds"), nanos).UTC()
}

func drawStep(t *rapid.T) step {
	s := step{
		Kind: rapid.SampledFrom([]stepKind{"", moving, holding, releasing}).Draw(t, "kind"), Source: drawText(t), Destination: drawText(t), Amount: drawAmount(t),
		Hold: drawKey(t, true), Created: drawTime(t), Sequence: rapid.Uint64().Draw(t, "sequence"), Misdated: rapid.Bool().Draw(t, "misdated"),
	}
	if rapid.Bool().Draw(t, "has a rate") {
		s.Converted, s.Doubt = drawAmount(t), drawText(t)
	}
	return s
}

func drawRecord(t *rapid.T) *record {
	r, steps := &record{expires: rapid.Int64Range(0, 1<<40).Draw(t, "expires")}, rapid.SliceOfN(rapid.Custom(drawStep), 0, 3).Draw(t, "steps")
	switch rapid.IntRange(0, 4).Draw(t, "kind of record") {
	case 0:
		r.hold = &hold{Claimed: drawKey(t, false)}
	case 1:
		r.hold = &hold{Source: drawText(t), Destination: drawText(t), Remaining: drawAmount(t), Pool: drawKey(t, false), Drained: rapid.Bool().Draw(t, "drained")}
	case 2:
		r.pool = &pool{Remaining: drawAmount(t), Members: []key{drawKey(t, false)}, Waiting: steps}
	default:
		r.transaction = &transaction{Steps: steps, Earlier: map[string]link{}, Sibling: drawKey(t, false)}
		claims := []*claim{nil, {Step: drawStep(t)}}
		for _, s := range steps {
			for _, id := range s.balances() {
				r.transaction.Earlier[id] = link{Key: drawKey(t, false), Latest: drawTime(t)}
			}
			s.Kind, s.Hold = "", drawKey(t, true)
			claims = append(claims, &claim{Step: s, Commit: true})
		}
		r.transaction.Claim = rapid.SampledFrom(claims).Draw(t, "claim")
	}
	return r
}

func TestAPackGivesBackEveryRecordExactly(t *testing.T) {
	t.Parallel()
	describe := func(r *record) string {
		text, err := json.Marshal([]any{r.expires, r.transaction, r.hold, r.pool, r.hash()}, json.Deterministic(true))
		require.NoError(t, err)
		return string(text)
	}
	rapid.Check(t, func(t *rapid.T) {
		records := rapid.SliceOfN(rapid.Custom(drawRecord), 1, 6).Draw(t, "records")
		w := newPackWriter(drawTime(t).Unix(), rapid.Uint64().Draw(t, "sequence"))
		for i, r := range records {
			r.ref = keyOf("t", "k", fmt.Sprint(i)).ref()
			before := w.size()
			w.add(r)
			require.LessOrEqual(t, w.size()-before, r.size())
		}
		data, _ := w.finish(7, 8)
		p, err := parsePack(data)
		require.NoError(t, err)
		for _, r := range records {
			decoded, err := p.decode(p.find(r.ref))
			require.NoError(t, err)
			require.Equal(t, describe(r), describe(decoded))
		}

		spoiled := slices.Clone(data)
		spoiled[rapid.IntRange(0, len(data)-1).Draw(t, "byte")] ^= 1 << rapid.IntRange(0, 7).Draw(t, "bit")
		_, err = parsePack(spoiled)
		require.ErrorIs(t, err, errMalformed)

		// Even with a matching mark, no content makes the decoder panic.
		body := spoiled[:len(spoiled)-markBytes]
		p, err = parsePack(binary.LittleEndian.AppendUint64(body, markOf(body)))
		for i := 0; err == nil && i < len(p.slots); i++ {
			_, err = p.decode(&p.slots[i])
		}
	})
}
