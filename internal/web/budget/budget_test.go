package budget

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func testLimits() Limits {
	return Limits{Rate: 50, WriteRate: 5, Present: 768, Costly: 8, Counts: 3, BodyBytes: 16 << 20}
}

// took returns how long a request was slowed down.
func took(t *testing.T, b *Budget, r Request) time.Duration {
	t.Helper()
	began := time.Now()
	done, err := b.Admit(t.Context(), r)
	require.NoError(t, err)
	done()
	return time.Since(began)
}

func TestAScriptHasItsBurstAndIsThenSlowedDownButNeverRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(testLimits())
		for range 300 {
			require.Zero(t, took(t, b, Request{Tenant: "a", Stores: true}))
		}
		for range 700 {
			require.Zero(t, took(t, b, Request{Tenant: "a"}))
		}
		assert.Equal(t, 20*time.Millisecond, took(t, b, Request{Tenant: "a"}))
		took(t, b, Request{Tenant: "a", Stores: true})
		assert.Equal(t, 200*time.Millisecond, took(t, b, Request{Tenant: "a", Stores: true}).Round(time.Millisecond))
		assert.Zero(t, took(t, b, Request{Tenant: "b", Stores: true}))
	})
}

func TestALongWaitIsRefusedWithTheTimeToComeBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, write := New(testLimits()), Request{Tenant: "a", Stores: true}
		for range 300 {
			took(t, b, write)
		}
		var waiting sync.WaitGroup
		for range 50 {
			waiting.Go(func() { took(t, b, write) })
		}
		synctest.Wait()
		_, err := b.Admit(t.Context(), write)
		require.EqualError(t, err, "the tenant a is over its budget of 5 changes a second")
		exceeded, _ := errors.AsType[*ExceededError](err)
		time.Sleep(exceeded.RetryAfter)
		assert.Zero(t, took(t, b, write))
		waiting.Wait()
	})
}

func TestAFloodIsRefusedWithoutALookupOnlyWhileItLasts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, r := New(testLimits()), Request{Tenant: "a", Credential: "key"}
		ctx, stop := context.WithCancel(t.Context())
		for range maxPresent {
			go func() {
				if done, err := b.Admit(ctx, r); err == nil {
					<-ctx.Done()
					done()
				}
			}()
		}
		synctest.Wait()
		_, err := b.Admit(ctx, r)
		require.ErrorContains(t, err, "256 requests in progress or waiting")
		require.Equal(t, err, b.Precheck("key"))
		require.NoError(t, b.Precheck("another"))
		stop()
		synctest.Wait()
		require.NoError(t, b.Precheck("key"))

		time.Sleep(2 * sweepInterval)
		took(t, b, Request{Tenant: "b"})
		assert.Len(t, b.accounts, 1)
		assert.Empty(t, b.refused)
	})
}

func TestNoMixOfOneTenantsRequestsPassesABoundOrDelaysAnother(t *testing.T) {
	for seed := range uint64(10) {
		synctest.Test(t, func(t *testing.T) {
			b, random := New(testLimits()), rand.New(rand.NewPCG(seed, 0))
			var mu sync.Mutex
			var inLane [lanes]int64
			var running, bytes int64
			count := func(r Request, n int64) {
				mu.Lock()
				defer mu.Unlock()
				inLane[r.Lane], running, bytes = inLane[r.Lane]+n, running+n, bytes+n*r.BodyBytes
				width, _ := r.Lane.width()
				assert.True(t, inLane[r.Lane] <= width && running <= maxRunning && bytes <= maxBodyBytes, "seed %d", seed)
			}
			var noisy sync.WaitGroup
			for i := range 2000 {
				r := Request{Tenant: "noisy", Lane: Lane(random.IntN(int(lanes))), Stores: random.IntN(2) == 0, BodyBytes: random.Int64N(1 << random.IntN(20))}
				lasts, patience := time.Duration(random.IntN(1<<random.IntN(16)))*time.Millisecond, time.Duration(random.IntN(20))*time.Second
				noisy.Go(func() {
					ctx, cancel := context.WithTimeout(t.Context(), patience)
					defer cancel()
					began := time.Now()
					done, err := b.Admit(ctx, r)
					assert.LessOrEqual(t, time.Since(began), MaxWait)
					if err == nil {
						count(r, 1)
						time.Sleep(lasts)
						count(r, -1)
						done()
					}
				})
				time.Sleep(time.Duration(random.IntN(10)) * time.Millisecond)
				if i%10 == 0 {
					quiet := r
					quiet.Tenant = fmt.Sprint("quiet", i%3)
					require.Zero(t, took(t, b, quiet), "seed %d", seed)
				}
			}
			noisy.Wait()
			assert.Zero(t, b.present)
			assert.True(t, b.bodies.TryAcquire(b.limits.BodyBytes) && b.lanes[Costly].TryAcquire(8) && b.lanes[Count].TryAcquire(3), "all was given back")
		})
	}
}

func TestASharedBoundIsNotBlamedOnTheTenant(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(testLimits())
		for i := range 3 {
			_, err := b.Admit(t.Context(), Request{Tenant: fmt.Sprint(i), Lane: Count})
			require.NoError(t, err)
		}
		_, err := b.Admit(t.Context(), Request{Tenant: "last", Lane: Count})
		require.EqualError(t, err, "all tenants together are at their limit of 3 statements, or replays being counted at once")
	})
}
