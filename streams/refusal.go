package streams

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// The least that Ledgerhook can work with.
const (
	minVersion = "2.12.1"
	// minPayload leaves room for the records that Ledgerhook writes itself.
	minPayload = 64 << 10
	// minLeafPayload is enough for the log's largest message in base64, which is how a server returns a message that
	// is read by its sequence. A leaf node closes its connection to the hub when it gets more than its max_payload.
	minLeafPayload = 900_000
	// minConsumers allows for the readers of one process, and a few endpoints.
	minConsumers = 16
	// minDuplicateWindow covers a write that is sent again until its publisher's default timeout.
	minDuplicateWindow = 30 * time.Second
	minStorage         = 32 * mebibyte
)

// A misfit is an ErrIncompatible whose cause is the server or the account, and not the streams.
type misfit string

func (m misfit) Error() string        { return string(m) }
func (m misfit) Is(target error) bool { return target == ErrIncompatible }

func misfitf(format string, args ...any) error { return misfit(fmt.Sprintf(format, args...)) }

// Fits returns an error that wraps ErrIncompatible if the server is too old, or if the server or the account would
// refuse the plan. Each line of the error names one limit and the value that is needed.
func (p Plan) Fits() error {
	if len(p) == 0 || p[0].limits == nil {
		return nil
	}
	return p[0].limits.check(slices.DeleteFunc(slices.Clone(p), func(c Change) bool { return !c.isPending() }))
}

// check returns what speaks against using the server, and against making the pending changes.
func (l *limits) check(pending Plan) error {
	var problems []error
	if l.isTooOld() {
		problems = append(problems, misfitf("the NATS server has version %s, and Ledgerhook needs %s or later; upgrade the server",
			cmp.Or(l.version, "2.11 or older"), minVersion))
	}
	if l.viaLeaf && l.payload > 0 && l.payload < minLeafPayload {
		problems = append(problems, misfitf("the NATS leaf node has max_payload %d, and Ledgerhook needs at least %d there and on the hub", l.payload, minLeafPayload))
	} else if l.payload > 0 && l.payload < minPayload {
		problems = append(problems, misfitf("NATS has max_payload %d, and Ledgerhook needs at least %d", l.payload, minPayload))
	}
	if len(pending) == 0 {
		return errors.Join(problems...)
	}
	if err := l.checkTiers(pending); err != nil {
		return errors.Join(append(problems, err)...)
	}
	for _, check := range []func(Plan) error{l.checkStreams, l.checkConsumers, l.checkDuplicateWindow, l.checkSizes, l.checkStorage} {
		problems = append(problems, check(pending))
	}
	for _, c := range pending {
		if c.overlap != "" {
			problems = append(problems, misfitf("%s needs the subjects %s, and the stream %s already takes some of them; %s",
				c.Stream, c.config.Subjects[0], c.overlap, ownAccount))
		}
	}
	return errors.Join(problems...)
}

func (l *limits) checkTiers(pending Plan) error {
	tiers := slices.Sorted(maps.Keys(l.account.Tiers))
	switch {
	case l.lacksTier(l.replicas):
		return misfitf("the NATS account has limits for the tiers %v, and the streams need %s; set LEDGERHOOK_REPLICAS to the number of a tier",
			tiers, tierName(l.replicas))
	case l.lacksTier(1) && pending.log().Create:
		return misfitf("the NATS account has limits for the tiers %v, and Ledgerhook also needs R1, for the consumers that it reads with", tiers)
	default:
		return nil
	}
}

func (l *limits) checkStreams(pending Plan) error {
	tier, added := l.tier(), 0
	for _, c := range pending {
		if c.Create && !slices.Contains(l.counted, c.Stream) {
			added++
		}
	}
	if allowed := tier.Limits.MaxStreams; added > 0 && allowed > 0 && tier.Streams+added > allowed {
		return misfitf("the NATS account has max_streams %d, and needs %d: it has %d streams, and Ledgerhook adds %d",
			allowed, tier.Streams+added, tier.Streams, added)
	}
	return nil
}

func (l *limits) checkConsumers(pending Plan) error {
	if allowed := l.tier().Limits.MaxConsumers; pending.log().Create && allowed > 0 && allowed < minConsumers {
		return misfitf("the NATS account has max_consumers %d, and Ledgerhook needs at least %d", allowed, minConsumers)
	}
	return nil
}

func (l *limits) checkDuplicateWindow(pending Plan) error {
	log := pending.log()
	switch {
	case l.duplicateWindow == 0:
		return nil
	case log.config.Duplicates > l.duplicateWindow:
		return misfitf("the NATS server limits duplicate_window to %s, and LEDGERHOOK_DUPLICATE_WINDOW needs %s; raise the limit or lower the setting",
			l.duplicateWindow, log.config.Duplicates)
	case log.Create && l.duplicateWindow < minDuplicateWindow:
		return misfitf("the NATS server limits duplicate_window to %s, and Ledgerhook needs at least %s", l.duplicateWindow, minDuplicateWindow)
	default:
		return nil
	}
}

func (l *limits) checkSizes(pending Plan) error {
	allowed := l.tier().Limits
	for _, c := range pending {
		switch size := c.config.MaxBytes; {
		case size <= 0 && allowed.MaxBytesRequired:
			return misfitf("the NATS account has max_bytes_required, and no limit on its storage to take sizes from; " +
				"set LEDGERHOOK_MAX_BYTES to the size of the event log, such as 10GiB")
		case l.capSize(size) < size:
			return misfitf("the NATS account has disk_max_stream_bytes %d, and %s needs %d; raise the limit or lower LEDGERHOOK_MAX_BYTES",
				allowed.StoreMaxStreamBytes, c.Stream, size)
		}
	}
	return nil
}

func (l *limits) checkStorage(pending Plan) error {
	var added int64
	for _, c := range pending {
		size := c.config.MaxBytes
		if c.Create {
			size = max(size, c.stored)
		}
		added += l.cost(size, c.config.Replicas) - c.reserved()
	}
	if pending.log().Create {
		added = max(added, l.cost(minStorage, l.replicas))
	}
	allowed, reserved := l.tier().Limits.MaxStore, l.accountReserved()
	if allowed >= 0 && added > 0 && reserved+added > allowed {
		return misfitf("the NATS account has max_file %d, and needs %d: its streams have reserved %d bytes, and Ledgerhook adds %d, counting every replica; "+
			"raise the limit, or lower LEDGERHOOK_MAX_BYTES if it is set", allowed, reserved+added, reserved, added)
	}
	if l.refusedBytes > 0 && pending.growth() >= l.refusedBytes {
		return misfitf("the NATS server has less room than the %d more bytes that the streams need; raise its max_file_store or lower LEDGERHOOK_MAX_BYTES",
			pending.growth())
	}
	return nil
}
