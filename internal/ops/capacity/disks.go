package capacity

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/ops/forecast"
)

const (
	// diskMargin is the free space at which a disk counts as full: the embedded server needs two blocks.
	diskMargin = 16 << 20
	// minBuilt is the share of the log from which the final size of a new index is extrapolated.
	minBuilt = 0.05
)

// A sharedDisk is a file system with all of ours that is on it. It is forecast once, under the name of the first store.
type sharedDisk struct {
	id, name string
	holds    []string
	store    forecast.Store
}

type sharedDisks []*sharedDisk

// put adds flows to the disk. pending is the part of their bytes that has not been written yet.
func (all *sharedDisks) put(d disk, name, what string, pending float64, flows ...forecast.Flow) {
	i := slices.IndexFunc(*all, func(s *sharedDisk) bool { return s.id == d.ID })
	if i < 0 {
		i = len(*all)
		*all = append(*all, &sharedDisk{id: d.ID, name: name, store: forecast.Store{Used: d.Used, Limit: d.Used + d.Free}})
	}
	shared := (*all)[i]
	shared.store.Used += pending
	shared.store.Flows = append(shared.store.Flows, flows...)
	if !slices.Contains(shared.holds, what) {
		shared.holds = append(shared.holds, what)
	}
}

// addDisks adds the disks of the embedded server, the index and the balances' local stores, and the quotas of the last two.
func (m *measurement) addDisks() {
	var disks sharedDisks
	if m.deps.DataDir != "" {
		d, err := readDisk(m.deps.DataDir)
		if err == nil {
			flows, _ := m.flows(asStored)
			disks.put(d, diskStore, "NATS", 0, flows...)
		} else {
			m.result.addUnknown(diskStore, err.Error())
		}
	}
	bytes, built := m.deps.IndexUsage()
	index := Local{Dir: m.deps.IndexDir, Bytes: func() int64 { return bytes }, VolumeSize: int64(m.config.IndexVolume), Keep: m.attempts().Config.MaxAge}
	m.addLocal(&disks, indexStore, "the index", "LEDGERHOOK_INDEX_VOLUME_SIZE", index.measure(), built)
	for _, replica := range m.balances {
		m.addLocal(&disks, balancesStore, "the balances' local store", "LEDGERHOOK_BALANCE_VOLUME_SIZE", replica, 1)
	}
	for _, d := range disks {
		store := m.withRest(d.id, d.store, forecast.Burst)
		m.result.add(outlookOf(d.name, "the disk of "+listed(d.holds), store, min(diskMargin, store.Limit/10)))
	}
	if len(m.balances) == 0 {
		m.result.addUnknown(balancesStore, "no balance-monitor responds on "+balancesSubject+"; start one, if you use balances")
	}
}

// addLocal puts a local store on its disk, and adds its quota if it has one. A store that has only the share built of
// the log counts with the size that it will have when it is whole.
func (m *measurement) addLocal(disks *sharedDisks, name, what, setting string, u usage, built float64) {
	whole := u.Bytes + max(u.Bytes-fixedBytes, 0)*(1/max(built, minBuilt)-1)
	flow := m.derived(whole, u.keep())
	var doubt string
	if built >= 1 {
		flow = flow.Growing(m.growth(name+u.Replica, u.Bytes, forecast.Burst))
	} else {
		doubt = fmt.Sprintf(" (%.0f%% built, so its size is an estimate)", math.Floor(100*built))
	}
	if u.VolumeSize > 0 {
		m.result.add(outlookOf(name, setting+doubt, forecast.Store{Used: whole, Limit: u.VolumeSize, Flows: []forecast.Flow{flow}}, 0))
	}
	if u.Problem != "" {
		m.result.addUnknown(name, u.Problem+"; "+setting+" gives the size instead")
		return
	}
	disks.put(u.Disk, name, what+doubt, whole-u.Bytes, flow)
}

func listed(words []string) string {
	last := len(words) - 1
	if last == 0 {
		return words[0]
	}
	return strings.Join(words[:last], ", ") + " and " + words[last]
}
