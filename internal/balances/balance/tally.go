package balance

import (
	"strconv"
	"strings"

	"github.com/RoaringBitmap/roaring/v2"
	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Tally finds out whether a copy of the balances' stream has everything that its Head describes. NATS passes over a
// damaged message in silence. The zero value is ready for use.
type Tally struct {
	head        *Head
	generations map[int]*generationTally
}

type generationTally struct {
	// balances and holds are sums of hashes. holds is for the open holds and pools of format 1.
	balances, holds uint64
	packs           roaring.Bitmap
	// tail has the mark of each part.
	tail [maxParts]uint64
}

// Add takes the newest message of each subject, in any order.
func (t *Tally) Add(subject string, header nats.Header, data []byte) {
	if subject == headSubject() {
		t.head, _ = store.Decode[*Head](data) // the balance-monitor service reports a Head that cannot be read
		return
	}
	tokens := strings.Split(strings.TrimPrefix(subject, streams.BalanceSubject("")), ".")
	generation, err := strconv.Atoi(tokens[0])
	if err != nil || len(tokens) != 3 || len(data) == 0 {
		return
	}
	g := t.of(generation)
	number, notNumber := strconv.ParseUint(tokens[2], 10, 32)
	switch kind := tokens[1]; {
	case kind == balanceKind:
		g.balances += hashOf(subject, header, data)
	case kind == holdKind || kind == poolKind:
		g.holds += hashOf(subject, header, data)
	case kind == packKind && notNumber == nil:
		g.packs.Add(uint32(number))
	case kind == tailKind && notNumber == nil && number < maxParts:
		g.tail[number] = markOf(data[:max(len(data)-markBytes, 0)])
	}
}

func (t *Tally) of(generation int) *generationTally {
	if t.generations == nil {
		t.generations = map[int]*generationTally{}
	}
	if t.generations[generation] == nil {
		t.generations[generation] = &generationTally{}
	}
	return t.generations[generation]
}

// IsIncomplete reports whether a balance or a pack is missing or out of date. Packs whose loss has been reported do not
// count. Without a Head it cannot tell, and returns false.
func (t *Tally) IsIncomplete() bool {
	if t.head == nil {
		return false
	}
	g, want := t.of(t.head.Generation), t.head.Packs
	digest := g.balances
	if t.head.NeedsMigration() {
		digest += g.holds
	}
	for part, mark := range want.Tail {
		if part >= maxParts || g.tail[part] != mark {
			return true
		}
	}
	for number := want.First; number < want.Next; number++ {
		if !g.packs.Contains(number) && !want.isLost(number) {
			return true
		}
	}
	return t.head.HasDigest && digest != t.head.Digest
}
