package streams

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// sizedKey is in the metadata of a stream whose max_bytes is our choice, and not the operator's.
	sizedKey = "ledgerhook.sized"

	mebibyte = 1 << 20
	// logShare is the log's size in the units of shareOf.
	logShare = 64
	// A stream that must have a size gets at least usualFloor if there is room, and never less than hardFloor.
	usualFloor, hardFloor = 8 * mebibyte, mebibyte
	// endless is the room of an account that has no limit on its storage.
	endless = math.MaxInt64
)

// shareOf returns a stream's size in proportion to logShare, for an account that requires every stream to have one.
func shareOf(stream string) int64 {
	switch stream {
	case Log, Attempts:
		return logShare
	case Balances:
		return 16
	case Retries:
		return 8
	case "KV_" + Copies, Changes:
		return 2
	default:
		return 1
	}
}

// A Saved is a stream that is to be created from a backup.
type Saved struct {
	Config jetstream.StreamConfig
	// Bytes is the room that its messages take.
	Bytes int64
}

// Fit returns the configurations with which the account can take the saved streams, by name. What was fitted to the
// account that they came from is chosen again. If they cannot fit, its error is like that of Plan.Fits. It changes
// nothing.
func Fit(ctx context.Context, js jetstream.JetStream, saved []Saved) (map[string]jetstream.StreamConfig, error) {
	l, err := readLimits(ctx, js)
	if err != nil {
		return nil, err
	}
	known := definitions()
	var plan Plan
	for _, s := range saved {
		change := Change{Stream: s.Config.Name, Create: true, config: s.Config, stored: s.Bytes, limits: l}
		change.config.Metadata = map[string]string{}
		maps.Copy(change.config.Metadata, s.Config.Metadata)
		if i := slices.IndexFunc(known, func(d jetstream.StreamConfig) bool { return d.Name == change.Stream }); i >= 0 {
			change.config.MaxConsumers = max(change.config.MaxConsumers, known[i].MaxConsumers)
			change.config.Compression = compressionFor(known[i], change.config.Compression, change.config.Replicas)
			if s.Config.Metadata[sizedKey] != "" {
				change.config.MaxBytes = known[i].MaxBytes
				delete(change.config.Metadata, sizedKey)
			}
		}
		plan = append(plan, change)
	}
	plan.fit(ctx, js, l, Settings{})
	configs := map[string]jetstream.StreamConfig{}
	for _, change := range plan {
		configs[change.Stream] = change.config
	}
	return configs, plan.Fits()
}

// fit changes the wanted configurations to stay within the limits, where that is safe. A value that the operator has
// set is never lowered: Fits refuses it instead.
func (p Plan) fit(ctx context.Context, js jetstream.JetStream, l *limits, settings Settings) {
	log := p.log()
	l.replicas = log.config.Replicas
	if log.existing != nil {
		l.version = cmp.Or(log.existing.Config.Metadata[serverVersionKey], l.version)
	}
	for i := range p {
		p[i].fitConsumers()
		p[i].liftSize()
		p[i].compare()
	}
	if !slices.ContainsFunc(p, Change.isPending) {
		return
	}
	l.duplicateWindow = probeDuplicateWindow(ctx, js)
	for i := range p {
		if c := &p[i]; l.duplicateWindow > 0 && (c.Stream != Log || settings.DuplicateWindow == 0) {
			c.config.Duplicates = min(c.config.Duplicates, l.duplicateWindow)
			c.compare()
		}
	}
	if l.tier().Limits.MaxBytesRequired {
		p.shareOutRoom(l)
	} else {
		p.fitSessions(l, p.room(l)-max(log.config.MaxBytes, 0))
	}
	if lacksRoom(ctx, js, p.growth()) {
		p.fitSessions(l, 0)
		if lacksRoom(ctx, js, p.growth()) {
			l.refusedBytes = p.growth()
		}
	}
	for i := range p {
		p[i].compare()
	}
	p.findOverlaps(ctx, js)
}

// log returns the event log's Change. A plan without one gets a Change that is not part of it.
func (p Plan) log() *Change {
	if i := slices.IndexFunc(p, func(c Change) bool { return c.Stream == Log }); i >= 0 {
		return &p[i]
	}
	return &Change{Stream: Log}
}

// fitConsumers leaves a stream without a limit of its own if the account's is lower. The account's limit then
// applies, also after it has been raised.
func (c *Change) fitConsumers() {
	if allowed := c.limits.tier().Limits.MaxConsumers; allowed > 0 && c.config.MaxConsumers > allowed {
		c.config.MaxConsumers = -1
		if c.existing != nil && c.existing.Config.MaxConsumers <= allowed {
			c.config.MaxConsumers = c.existing.Config.MaxConsumers
		}
	}
	if c.existing != nil && c.limits.fixesMaxConsumers() {
		c.config.MaxConsumers = c.existing.Config.MaxConsumers
	}
}

// liftSize takes away a size that was chosen only because the account required one, once it no longer does.
func (c *Change) liftSize() {
	if c.config.Metadata[sizedKey] != "" && c.Stream != "KV_"+Sessions && !c.limits.tier().Limits.MaxBytesRequired {
		c.config.MaxBytes = -1
		delete(c.config.Metadata, sizedKey)
	}
}

// cost returns how many bytes of the account's storage a stream of the given size and replicas reserves.
func (l *limits) cost(bytes int64, replicas int) int64 {
	switch {
	case bytes <= 0 || (l.hasTiers() && tierName(replicas) != tierName(l.replicas)):
		return 0
	case l.hasTiers(): // a tier's limit is for one replica
		return bytes
	default:
		return bytes * int64(max(replicas, 1))
	}
}

// reserved returns how many bytes of the account's storage the stream has reserved before the change.
func (c Change) reserved() int64 {
	if c.existing == nil {
		return 0
	}
	return c.limits.cost(c.existing.Config.MaxBytes, c.existing.Config.Replicas)
}

// accountReserved returns how many bytes all the account's streams have reserved.
func (l *limits) accountReserved() int64 {
	return max(int64(l.tier().ReservedStore), 0) //nolint:gosec // a server that adds up sizes of -1 wraps around
}

// room returns what the sizes of the plan's streams may add up to.
func (p Plan) room(l *limits) int64 {
	storage := l.tier().Limits.MaxStore
	if storage < 0 {
		return endless
	}
	room := storage - l.accountReserved()
	for _, c := range p {
		room += c.reserved()
	}
	return max(room, 0) / l.cost(1, l.replicas)
}

// growth returns how many more bytes the plan reserves on each server.
func (p Plan) growth() (bytes int64) {
	for _, c := range p {
		bytes += max(c.config.MaxBytes, 0)
		if c.existing != nil {
			bytes -= max(c.existing.Config.MaxBytes, 0)
		}
	}
	return bytes
}

// capSize lowers a size to the account's limit for one stream.
func (l *limits) capSize(size int64) int64 {
	if largest := l.tier().Limits.StoreMaxStreamBytes; largest > 0 {
		return min(size, largest)
	}
	return size
}

// fitSessions shrinks the only stream whose definition has a size, so that it does not use up the spare bytes.
func (p Plan) fitSessions(l *limits, spare int64) {
	for i := range p {
		if c := &p[i]; c.Create && c.Stream == "KV_"+Sessions {
			c.config.MaxBytes = l.capSize(min(c.config.MaxBytes, max(spare/8, hardFloor)))
		}
	}
}

// shareOutRoom gives a size to each stream that is created or updated without one, and lets all of them grow with the
// log. If the log has no size either, the streams share three quarters of the room.
func (p Plan) shareOutRoom(l *limits) {
	log, room := p.log(), p.room(l)
	logGrows := log.existing != nil && log.config.MaxBytes > max(log.existing.Config.MaxBytes, 0)
	logSize := log.config.MaxBytes
	if logSize <= 0 && room == endless {
		return // Fits asks the operator for a size
	}
	if logSize <= 0 {
		logSize = l.capSize(max(room/4*3/p.shares()*logShare, hardFloor))
		if log.isPending() {
			log.config.MaxBytes = max(logSize, log.leastSize())
		}
	}
	needsSize := func(c Change) bool {
		return c.Stream != Log && (c.Create || logGrows || (c.isPending() && c.config.MaxBytes <= 0))
	}
	sized := slices.DeleteFunc(slices.Clone(p), func(c Change) bool { return !needsSize(c) })
	spare := room - hardFloor*int64(len(sized))
	for _, c := range p {
		if !needsSize(c) {
			spare -= max(c.config.MaxBytes, 0)
		}
	}
	for i := range p {
		c := &p[i]
		if !needsSize(*c) {
			continue
		}
		share := shareOf(c.Stream)
		size := l.capSize(min(max(logSize/logShare*share, usualFloor), hardFloor+max(spare, 0)/sized.shares()*share))
		if c.Create && c.config.MaxBytes > 0 {
			size = min(size, c.config.MaxBytes)
		}
		c.config.MaxBytes = max(size, c.leastSize())
		c.config.Metadata[sizedKey] = "true"
	}
}

func (p Plan) shares() (sum int64) {
	for _, c := range p {
		sum += shareOf(c.Stream)
	}
	return sum
}

// leastSize returns the smallest size that takes nothing away from the stream: the size that it has, or else room for
// its messages and a quarter more.
func (c Change) leastSize() int64 {
	if c.existing != nil && c.existing.Config.MaxBytes > 0 {
		return c.existing.Config.MaxBytes
	}
	return c.stored + c.stored/4
}
