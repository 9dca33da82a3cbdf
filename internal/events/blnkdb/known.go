package blnkdb

import (
	"context"
	"fmt"
	"hash/maphash"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
)

const (
	// maxKnown is how many balances each half of the cache holds.
	maxKnown = 50_000
	// foldWait is how long the first lookup waits for the balances to catch up with the log.
	foldWait = 5 * time.Second
)

// A knownState is the last that was published of a balance.
type knownState struct {
	generation, version int64
	figures             uint64
}

// knownBalances tells an update that changes a figure from one that does not, which
// PostgreSQL does not say. It remembers the balances that were published lately, and
// asks the balance-monitor service's store for the others.
//
// That store may be behind. The result is then an event that repeats an earlier one
// under the same id, and never one that is missing.
type knownBalances struct {
	store  *balance.Store
	tenant string
	seed   maphash.Seed
	// recent takes the writes. When it is full it replaces older.
	recent, older map[int64]knownState
	// announced has the rows of the last fetch whose balance.created has come by webhook.
	announced map[int64]bool
	// awaited is the sequence that the store should have reached, until the first lookup.
	awaited uint64
}

func newKnownBalances(store *balance.Store, tenant string, logEnd uint64) *knownBalances {
	return &knownBalances{store: store, tenant: tenant, seed: maphash.MakeSeed(), recent: map[int64]knownState{}, awaited: logEnd}
}

func (k *knownBalances) get(id int64) (knownState, bool) {
	if state, found := k.recent[id]; found {
		return state, true
	}
	state, found := k.older[id]
	return state, found
}

func (k *knownBalances) put(id int64, state knownState) {
	if len(k.recent) >= maxKnown {
		k.older, k.recent = k.recent, map[int64]knownState{}
	}
	k.recent[id] = state
}

func (k *knownBalances) digest(values balance.Values) uint64 {
	return maphash.Comparable(k.seed, values.Figures())
}

// fetch makes sure that get has what there is to know about the rows.
func (k *knownBalances) fetch(ctx context.Context, rows []*balanceRow) error {
	k.announced = map[int64]bool{}
	var ids []string
	for _, r := range rows {
		if state, found := k.get(r.ID); found {
			k.put(r.ID, state) // so that it is still there when the batch needs it
		} else {
			ids = append(ids, r.BalanceID)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	k.awaitFold(ctx)
	stored, head, err := k.store.Get(ctx, k.tenant, ids...)
	if err != nil {
		return fmt.Errorf("read the stored balances: %w", err)
	}
	for _, r := range rows {
		switch b := stored[r.BalanceID]; {
		case !head.Knows(b):
		case b.Generation != 0:
			k.put(r.ID, knownState{generation: b.Generation, version: b.Version.Int64(), figures: k.digest(b.Values)})
		case b.Version == nil && b.Snapshot == nil:
			k.announced[r.ID] = true
		}
	}
	return nil
}

func (k *knownBalances) awaitFold(ctx context.Context) {
	for deadline := time.Now().Add(foldWait); k.awaited > 0 && time.Now().Before(deadline); backoff.Sleep(ctx, 50*time.Millisecond) {
		if head, err := k.store.Head(ctx); err != nil || head.Revision == 0 || head.Sequence >= k.awaited {
			break
		}
	}
	k.awaited = 0
}
