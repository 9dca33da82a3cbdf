package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// useTimeout is how long the streams have to say what depends on a secret. After that, a lost one counts as needed.
const useTimeout = 10 * time.Second

// folderSecrets are the secrets that serve takes from the data folder, because they are not set.
//
// Settings are read before NATS starts, but only the streams can tell whether a lost secret may be replaced. So
// lookup gives a new value in place of a lost one, and before a service uses it, check either stores that value or
// tells the service to hold the work that needs the secret.
type folderSecrets struct {
	dir datadir.Dir
	log *slog.Logger
	// hasWebhookURL and decryptionKeys are the other settings that decide what depends on a secret.
	hasWebhookURL  bool
	decryptionKeys settings.Secret

	files map[string]*secretFile
}

type secretFile struct {
	*datadir.Secret
	checked sync.Once
	lost    error
}

func newFolderSecrets(dir datadir.Dir, source *settings.Source, log *slog.Logger) *folderSecrets {
	// A mistake in either setting is reported by the services that read it.
	_, hasWebhookURL := source.Lookup("WEBHOOK_URL")
	decryptionKeys, _ := source.Lookup("DECRYPTION_KEYS")
	return &folderSecrets{
		dir: dir, log: log, hasWebhookURL: hasWebhookURL, decryptionKeys: settings.Secret(decryptionKeys), files: map[string]*secretFile{},
	}
}

// lookup is a settings fallback.
func (f *folderSecrets) lookup(key string) (text, origin string, err error) {
	if !datadir.IsGenerated(key) {
		return "", "", nil
	}
	if f.files[key] == nil {
		secret, err := f.dir.Secret(key)
		if err != nil {
			return "", "", err
		}
		f.files[key] = &secretFile{Secret: secret}
	}
	return string(f.files[key].Value), f.files[key].Path, nil
}

// check returns nil if the value of the setting may be used. Otherwise its error says which file is at fault and
// what to do. check may wait for the streams, and is safe for concurrent use once all settings have been read.
func (f *folderSecrets) check(ctx context.Context, p *process.Process, key string) error {
	file := f.files[key]
	if file == nil {
		return nil
	}
	file.checked.Do(func() {
		file.lost = f.decide(ctx, p, file.Secret)
		if file.lost != nil && ctx.Err() == nil {
			f.log.Error("a secret is lost, and the work that needs it is held", "file", file.Path, "error", file.lost)
		}
	})
	return file.lost
}

func (f *folderSecrets) decide(ctx context.Context, p *process.Process, s *datadir.Secret) error {
	if !s.IsLost() && s.Key != datadir.EncryptionKey {
		return f.save(s, true)
	}
	if !p.WaitToCheck(ctx) {
		return ctx.Err()
	}
	// The wait has a bound, because the streams may be damaged too, and the API is needed to deal with that.
	bounded, cancel := context.WithTimeout(ctx, useTimeout)
	defer cancel()
	var use secretUse
	err := backoff.Until(bounded, backoff.NewFault(f.log, "find out what depends on "+s.Path), func() (err error) {
		use, err = f.useOf(bounded, p, s)
		if s.Condition == datadir.Intact || s.Condition == datadir.Repaired {
			return nil // the services check the key again, and the API listens while they do
		}
		return err
	})
	switch {
	case use.needed || (err != nil && s.IsLost()):
		return lostSecretError(s)
	case err != nil:
		return nil // the services check the key, and it is not fingerprinted before it is known to be right
	default:
		return f.save(s, use.hasData)
	}
}

// A secretUse is what the streams and the settings say about a secret.
type secretUse struct {
	// needed is set if something depends on another value than the one that the secret has now.
	needed bool
	// hasData is set if the installation has had an event, or has a hook or a tenant's endpoint.
	hasData bool
}

func (f *folderSecrets) useOf(ctx context.Context, p *process.Process, s *datadir.Secret) (use secretUse, err error) {
	events, err := store.NewStream(p.JetStream, streams.Log).Info(ctx)
	if err != nil {
		return use, err
	}
	endpoints, err := p.Registry.Since(ctx, time.Now())
	if err != nil {
		return use, err
	}
	stored := map[endpoint.Kind]bool{}
	for _, e := range endpoints.Records {
		stored[e.Kind] = true
	}
	use.hasData = events.State.LastSeq > 0 || stored[endpoint.Hook] || stored[endpoint.Webhook]
	switch s.Key {
	case datadir.APIKey:
		// Nothing stored shows whether callers have a master key, so only the folder can say that there was one.
		use.needed = s.Existed && use.hasData
	case datadir.SigningSecret:
		use.needed = stored[endpoint.Global] || stored[endpoint.Hook] || (s.Existed && f.hasWebhookURL)
	default:
		err = tenantendpoint.AdoptKey(ctx, p, vault.Config{Key: s.Value, Others: f.decryptionKeys})
		if errors.Is(err, vault.ErrWrongKey) {
			use.needed, err = true, nil
		}
	}
	return use, err
}

// save stores the secret and its fingerprint, and logs whatever has changed. It fails only if a new secret could
// not be stored, since any other is still known at the next start.
func (f *folderSecrets) save(s *datadir.Secret, hasData bool) error {
	log := f.log.With("file", s.Path)
	err := s.Save()
	if err != nil && s.IsLost() && !errors.Is(err, datadir.ErrNoFingerprint) {
		return fmt.Errorf("%s %s, and a new secret could not be stored: %w; fix that and restart", s.Path, s.Problem, err)
	}
	switch {
	case s.IsLost() && (s.Existed || hasData):
		log.Warn("a new secret was generated, because nothing stored or configured depends on the old one; "+
			"give it to whoever had the old one, or put the old file back and restart", "problem", "the file "+s.Problem)
	case s.IsLost():
		log.Info("a secret was generated")
	case s.Condition == datadir.Repaired:
		log.Warn("one byte of a secret's file was damaged, and the secret was recovered from its fingerprint; " +
			"check the disk, or write a whole new secret if you meant to change it")
	case s.Condition == datadir.Edited:
		log.Warn("a secret's file has been edited, and the new secret is used; if nobody meant to change it, put the old file back and restart")
	case s.FingerprintDamaged:
		log.Warn("a secret's fingerprint was damaged, so the secret is used unchecked and fingerprinted again", "fingerprint", s.FingerprintPath())
	case s.Condition == datadir.Unverified:
		log.Info("a secret had no fingerprint, so it is used unchecked and fingerprinted now")
	}
	if err != nil {
		log.Warn("a secret's files could not be updated; the next start tries again", "error", err)
	}
	return nil
}

func lostSecretError(s *datadir.Secret) error {
	problem := s.Problem
	if !s.IsLost() {
		problem = "is not the key that the stored secrets were encrypted with"
	}
	held, replace := "", "to choose a new secret instead, write one with `openssl rand -base64 32 > "+s.Path+"`, "
	switch s.Key {
	case datadir.APIKey:
		held, replace = "requests that need the master key get 503", replace+"give it to the API's callers, and restart"
	case datadir.SigningSecret:
		held, replace = "the global webhook and hooks hold their events", replace+"give it to the receivers, and restart"
	default:
		held = "tenants' endpoints and hooks with tls or oauth2 hold their events, and cannot be created or changed"
		replace = "if the key is gone for good, delete every tenant's endpoints and those hooks, restart to get a new key, and create them again"
	}
	return fmt.Errorf("%s %s, so %s; put the file back or set %s%s, and restart; %s", s.Path, problem, held, settings.Prefix, s.Key, replace)
}
