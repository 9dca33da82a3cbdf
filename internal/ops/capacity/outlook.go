// Package capacity measures everything that can fill up, and says how many days each has left at the present rate.
// What cannot be measured is reported as unknown, with the setting that would make it known.
//
// A measurement takes a fixed number of requests, whatever the size of the log. The arithmetic is in package forecast.
package capacity

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
)

// WarningDays is the time left below which a store is called out in the log and by `ledgerhook status`.
const WarningDays = 14

// The names of the stores. A stream other than the log has its own name.
const (
	logStore      = "log"
	accountStore  = "account"
	serverStore   = "server"
	diskStore     = "disk"
	indexStore    = "index"
	balancesStore = "balances"
	memoryStore   = "memory"
)

// A StoreState says what becomes of a store at the present rate.
type StoreState string

// The states of a store.
const (
	Full    StoreState = "full"
	Filling StoreState = "filling"
	// Enough is for a store that levels off below its limit, or that takes more than ten years to fill.
	Enough  StoreState = "enough"
	Unknown StoreState = "unknown"
)

// An Outlook is one measurement of all the stores that have a limit.
type Outlook struct {
	Time time.Time `json:"measured_at,omitzero"`
	// Rate is the events a second that the forecasts assume.
	Rate   float64        `json:"events_per_second"`
	Stores []StoreOutlook `json:"stores"`
	// Problem says why there are no Stores.
	Problem string `json:"problem,omitzero"`
}

// A StoreOutlook is the forecast for one store. Of several servers or replicas, it describes the one that fills first.
type StoreOutlook struct {
	Name  string     `json:"name"`
	State StoreState `json:"state" enum:"full,filling,enough,unknown"`
	// DaysLeft is set in the states full and filling.
	DaysLeft *float64 `json:"days_left,omitzero"`
	Used     int64    `json:"used_bytes,omitzero"`
	Limit    int64    `json:"limit_bytes,omitzero"`
	// Peak is the most that the store would hold without its limit, until all that it has now has expired.
	Peak int64 `json:"peak_bytes,omitzero"`
	// Note says what was measured or, in the state unknown, how to make it known.
	Note string `json:"note"`
}

// Days returns DaysLeft, or ten years if that is not set.
func (s StoreOutlook) Days() float64 {
	if s.DaysLeft == nil {
		return forecast.Never.Hours() / 24
	}
	return *s.DaysLeft
}

// IsShort reports whether the store is full, or will be within WarningDays.
func (s StoreOutlook) IsShort() bool { return s.Days() < WarningDays }

// Fullness returns the share of the limit that is used.
func (s StoreOutlook) Fullness() float64 { return float64(s.Used) / float64(max(s.Limit, 1)) }

// TimeLeft returns DaysLeft in words, such as "3.5 days".
func (s StoreOutlook) TimeLeft() string {
	switch days := s.Days(); {
	case days >= 10:
		return fmt.Sprintf("%.0f days", days)
	case days >= 1:
		return fmt.Sprintf("%.1f days", days)
	case days*24 >= 1:
		return fmt.Sprintf("%.1f hours", days*24)
	default:
		return fmt.Sprintf("%.0f min", math.Ceil(days*24*60))
	}
}

// outlookOf forecasts a store. It counts as full once it has less than margin bytes free.
func outlookOf(name, note string, store forecast.Store, margin float64) StoreOutlook {
	s := StoreOutlook{Name: name, Note: note, State: Filling, Used: int64(store.Used), Limit: int64(store.Limit)}
	store.Limit -= margin
	result := store.Forecast()
	s.Peak = int64(min(result.Peak, 1<<62))
	switch result.Left {
	case forecast.Never:
		s.State = Enough
		return s
	case 0:
		s.State = Full
	}
	s.DaysLeft = new(math.Ceil(result.Left.Hours()/24*1e4) / 1e4)
	return s
}

// add keeps, of the stores with one name, the one that fills first, or else comes closest to its limit.
func (o *Outlook) add(s StoreOutlook) {
	i := slices.IndexFunc(o.Stores, func(other StoreOutlook) bool { return other.Name == s.Name })
	if i < 0 {
		o.Stores = append(o.Stores, s)
		return
	}
	closeness := func(s StoreOutlook) float64 { return float64(s.Peak) / float64(max(s.Limit, 1)) }
	if other := o.Stores[i]; s.Days() < other.Days() || (s.Days() == other.Days() && closeness(s) > closeness(other)) {
		o.Stores[i] = s
	}
}

func (o *Outlook) addUnknown(name, advice string) {
	o.add(StoreOutlook{Name: name, State: Unknown, Note: advice})
}
