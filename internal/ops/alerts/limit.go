package alerts

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
)

// A limit allows a burst of mails at once, and then one each interval. It is not a rate.Limiter, because its state
// has to be stored: otherwise every restart would allow another burst.
type limit struct {
	key      string
	burst    int
	interval time.Duration
}

// An allowance is the stored state of a limit.
type allowance struct {
	Key string `json:"key"`
	// Full is when the whole burst is available again. After that, the record is not needed.
	Full time.Time `json:"full"`
}

func newLimit(burst int, interval time.Duration, names ...string) limit {
	sum := sha256.Sum256([]byte(strings.Join(names, " ")))
	return limit{key: fmt.Sprintf("%x", sum[:12]), burst: burst, interval: interval}
}

func tenantLimit(tenant string) limit { return newLimit(100, time.Minute, "tenant", tenant) }

// limitsOf returns the limits that a mail counts against: its endpoint's for that address, its mailbox's, and its tenant's.
func limitsOf(e *endpoint.Endpoint, to string) []limit {
	return []limit{
		newLimit(4, 15*time.Minute, "endpoint", e.ID, strings.ToLower(to)),
		newLimit(20, 3*time.Minute, "mailbox", mailbox(to)),
		tenantLimit(e.Tenant),
	}
}

// mailbox returns an address in lower case and without a +tag, since those spellings usually reach one person.
func mailbox(address string) string {
	local, domain, _ := strings.Cut(strings.ToLower(address), "@")
	local, _, _ = strings.Cut(local, "+")
	return local + "@" + domain
}

// allowances has the Full time of each limit that is in use, by its key.
type allowances map[string]time.Time

func (a allowances) allow(limits []limit, now time.Time) bool {
	for _, l := range limits {
		if a[l.key].After(now.Add(time.Duration(l.burst-1) * l.interval)) {
			return false
		}
	}
	return true
}

// charge counts one mail against a limit, and returns the record to store.
func (a allowances) charge(l limit, now time.Time) allowance {
	if a[l.key].Before(now) {
		a[l.key] = now
	}
	a[l.key] = a[l.key].Add(l.interval)
	return allowance{Key: l.key, Full: a[l.key]}
}
