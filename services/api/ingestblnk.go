package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/events/blnkdb"
	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// blnkIngest serves POST /ingest/blnk.
type blnkIngest struct {
	process *process.Process
	log     *logWriter
	body    *bodyReader
	// verifier is nil while the route is off.
	verifier *signature.Verifier
	tenant   string

	sources *source.Store
	// hasDatabase is set if this process has been given the URL of Blnk's database.
	hasDatabase bool
	lastReading atomic.Pointer[sourceReading]

	refusals metric.Int64Counter
	// refusalLogs has one rate limiter for each reason, so that a flood of one kind of refusal does not hide the
	// others.
	refusalLogs map[refusalReason]*rate.Sometimes
}

// A sourceReading caches whether Blnk's database was being followed, and when that was read.
type sourceReading struct {
	followed bool
	at       time.Time
}

// A refusalReason is a value of the label "reason" on the metric ledgerhook.blnk_refusals.
type refusalReason string

const (
	refusedOff       refusalReason = "off"
	refusedSignature refusalReason = "signature"
	refusedInvalid   refusalReason = "invalid"
	refusedNotStored refusalReason = "not_stored"
)

func newBlnkIngest(p *process.Process, config *Config, log *logWriter) (in *blnkIngest, err error) {
	in = &blnkIngest{
		process: p, log: log, body: newBodyReader(event.MaxSize, "the event is larger than 512 KiB"), tenant: config.BlnkTenant,
		sources: source.NewStore(p.JetStream), hasDatabase: config.BlnkDatabase.IsSet(), refusalLogs: map[refusalReason]*rate.Sometimes{},
	}
	if config.BlnkSecret != "" {
		if in.verifier, err = signature.NewVerifier(signature.Blnk, string(config.BlnkSecret)); err != nil {
			return nil, fmt.Errorf("LEDGERHOOK_BLNK_SECRET: %w", err)
		}
	}
	in.refusals, err = p.Meter.Int64Counter("ledgerhook.blnk_refusals", metric.WithDescription("Requests to /ingest/blnk that were refused, by reason."))
	if err != nil {
		return nil, fmt.Errorf("create metric: %w", err)
	}
	for _, reason := range []refusalReason{refusedOff, refusedSignature, refusedInvalid, refusedNotStored} {
		in.refusalLogs[reason] = &rate.Sometimes{Interval: 10 * time.Second}
		in.refusals.Add(context.Background(), 0, reason.label())
	}
	return in, nil
}

func (r refusalReason) label() metric.AddOption {
	return metric.WithAttributes(attribute.String("reason", string(r)))
}

// blnkReceipt has "success" because Blnk repeats a hook whose response lacks it.
type blnkReceipt struct {
	Success bool `json:"success"`
	publisher.Receipt
	FromDatabase bool `json:"from_database,omitzero" doc:"Nothing was stored, because this event is read from Blnk's database."`
}

func (in *blnkIngest) serve(w http.ResponseWriter, c *call) error {
	if in.verifier == nil {
		return in.refused(c, refusedOff, refuse(http.StatusNotFound, "/ingest/blnk is off; set LEDGERHOOK_BLNK_SECRET to Blnk's secret key to turn it on"))
	}
	reason := refusedInvalid
	err := in.body.read(w, c.Request, func(body []byte) error {
		if err := in.verifier.Verify(c.Header, body); err != nil {
			reason = refusedSignature
			return refuse(http.StatusUnauthorized, "%v", err)
		}
		e, err := intake.Blnk(body)
		if err != nil {
			return err
		}
		reason = refusedNotStored
		receipt, err := in.store(c.Request, e)
		if err == nil {
			writeJSON(w, http.StatusOK, receipt)
		}
		return err
	})
	if err != nil {
		return in.refused(c, reason, err)
	}
	return nil
}

func (in *blnkIngest) store(r *http.Request, e event.Event) (blnkReceipt, error) {
	if blnkdb.Gives(e.Type) && in.process.Available() == nil {
		followed, err := in.databaseIsFollowed(r.Context())
		if err != nil {
			return blnkReceipt{}, err
		}
		if followed {
			return blnkReceipt{Success: true, Receipt: publisher.Receipt{ID: e.ID}, FromDatabase: true}, nil
		}
	}
	receipts, err := in.log.write(r, in.tenant, []event.Event{e})
	if err != nil {
		return blnkReceipt{}, err
	}
	return blnkReceipt{Success: true, Receipt: receipts[0]}, nil
}

// databaseIsFollowed reports whether the ledger-source service is responsible for publishing Blnk's new rows. The
// setting alone is not enough: until the source has started once, the webhook is the only copy of an event.
func (in *blnkIngest) databaseIsFollowed(ctx context.Context) (bool, error) {
	last := in.lastReading.Load()
	if last != nil && time.Since(last.at) < time.Second && (last.followed || !in.hasDatabase) {
		return last.followed, nil
	}
	reading := &sourceReading{at: time.Now()}
	record, err := in.sources.Get(ctx, source.Blnk)
	if err != nil {
		return false, err
	}
	// A source that is only down will publish the rows when it is back. One whose setting has been removed will not.
	settingRemoved := in.process.Runs(source.ServiceName) && !in.hasDatabase && !record.Alive()
	reading.followed = record.Follows(in.tenant) && !settingRemoved
	in.lastReading.Store(reading)
	return reading.followed, nil
}

// refused logs and counts a refusal, and returns it. Blnk does not show the response to anyone.
func (in *blnkIngest) refused(c *call, reason refusalReason, err error) error {
	in.refusals.Add(c.Context(), 1, reason.label())
	in.refusalLogs[reason].Do(func() {
		cause := err.Error()
		if invalid, ok := errors.AsType[*event.FieldError](err); ok {
			cause = "the body is not a webhook of Blnk's; the response says what is wrong with " + invalid.Field // the rest may quote the payload
		}
		if reason == refusedSignature {
			cause += "; check that LEDGERHOOK_BLNK_SECRET is Blnk's server.secret_key, and that both clocks are right"
		}
		in.process.Log.Warn("refused a request to /ingest/blnk, so its event may be missing from the log", "reason", reason, "error", cause, "from", c.RemoteAddr)
	})
	return err
}
