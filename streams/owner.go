package streams

import (
	"context"
	"slices"

	"github.com/nats-io/nats.go/jetstream"
)

const ownAccount = "give Ledgerhook a NATS account of its own"

// IsOurs reports whether a stream is Ledgerhook's, from this release or another. The name is not enough, because
// another application may well have a stream named LEDGER.
//
// Every release marks its streams with their format. A stream that has lost the mark is known by its subjects, except
// the event log, whose subjects are as likely as its name: it must also have its description.
func IsOurs(config jetstream.StreamConfig) bool {
	if config.Mirror != nil {
		return false
	}
	if config.Metadata[FormatKey] != "" {
		return true
	}
	return slices.ContainsFunc(definitions(), func(d jetstream.StreamConfig) bool {
		return d.Name == config.Name && slices.Equal(d.Subjects, config.Subjects) && (d.Name != Log || d.Description == config.Description)
	})
}

func notOurs(config jetstream.StreamConfig) error {
	return misfitf("the stream %s, with the subjects %v, is not Ledgerhook's, because its metadata has no %s; it was left as it is; %s",
		config.Name, config.Subjects, FormatKey, ownAccount)
}

// findOverlaps notes, for each stream that is to be created, another stream that takes some of its subjects. The server
// would refuse it too, but only after the streams before it had been created. So a failure to find out is ignored.
func (p Plan) findOverlaps(ctx context.Context, js jetstream.JetStream) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	for i := range p {
		c := &p[i]
		if !c.Create || len(c.config.Subjects) == 0 {
			continue
		}
		for name := range js.StreamNames(ctx, jetstream.WithStreamListSubject(c.config.Subjects[0])).Name() {
			if name != c.Stream { // another process may have created it since the plan was begun
				c.overlap = name
			}
		}
	}
}
