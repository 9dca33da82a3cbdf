package changes

import (
	"context"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

// lastSettings is what the last process to start had in its environment for one object.
type lastSettings struct {
	Salt   string                    `json:"salt"`
	Shown  map[string]jsontext.Value `json:"shown"`
	Hashes map[string]string         `json:"hashes"`
}

func thisProcess() client.Actor {
	host, _ := os.Hostname() // it only helps the operator to find the process
	return client.Actor{Type: client.ActorProcess, Address: host}
}

// A Startup describes an object whose settings are in the environment.
type Startup struct {
	Object client.Object
	// Settings is empty if the object is turned off.
	Settings Settings
	// Generated is set for an object that every installation has. Its first settings are then no change.
	Generated bool
}

// Started records how the settings differ from those of the last process that started. It writes nothing if they are
// the same. Call it before the settings are used.
func (r *Record) Started(ctx context.Context, s Startup) error {
	bucket := store.NewSection[lastSettings](r.js, streams.State, "settings")
	return store.Contend(ctx, func() error {
		last, revision, err := bucket.Get(ctx, s.Object.Type)
		isFirst := errors.Is(err, store.ErrNotFound)
		if err != nil && !isFirst {
			return err
		}
		if isFirst {
			last.Salt = rand.Text()
		}
		next, err := remember(s.Settings, last.Salt)
		if err != nil {
			return err
		}
		was, now := compare(last.settings(), next.settings())
		if len(was) == 0 && len(now) == 0 {
			return nil
		}
		finish := Finish(func(client.ChangeOutcome, client.ChangeValues) {})
		if !isFirst || !s.Generated {
			finish, err = r.begin(ctx, entry{Change: client.Change{Action: s.Object.Type + ".configure", Actor: thisProcess(), Object: s.Object, Old: was, New: now}})
			if err != nil {
				return err
			}
		}
		_, err = bucket.Put(ctx, s.Object.Type, next, revision)
		finish(outcomeOf(err), nil)
		return err
	})
}

// remember replaces each exact value by a hash that is salted, slow and short, so that it notices a change of a secret
// and is of little use for guessing one.
func remember(s Settings, salt string) (lastSettings, error) {
	const iterations, length = 10_000, 4
	last := lastSettings{Salt: salt, Shown: map[string]jsontext.Value{}, Hashes: map[string]string{}}
	for name, v := range s {
		hash := []byte(nil)
		if v.exact != string(v.shown) {
			var err error
			hash, err = pbkdf2.Key(sha256.New, v.exact, []byte(salt+name), iterations, length)
			if err != nil {
				return last, fmt.Errorf("hash the setting %s: %w", name, err)
			}
		}
		last.Shown[name], last.Hashes[name] = v.shown, hex.EncodeToString(hash)
	}
	return last, nil
}

// settings returns nil if there are none.
func (l lastSettings) settings() Settings {
	if len(l.Shown) == 0 {
		return nil
	}
	s := Settings{}
	for name, shown := range l.Shown {
		s[name] = value{shown: shown, exact: string(shown) + l.Hashes[name]}
	}
	return s
}

// Restoring records that the installation is being put back to a backup that was taken at the given time.
func (r *Record) Restoring(ctx context.Context, taken time.Time, release string) (Finish, error) {
	return r.begin(ctx, entry{Change: client.Change{
		Action: "backup.restore", Actor: thisProcess(), Object: client.Object{Type: Installation},
		Parameters: client.ChangeValues{"taken": []byte(encode(taken)), "release": []byte(shorten(encode(release)))},
	}})
}
