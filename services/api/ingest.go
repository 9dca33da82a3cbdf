package api

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

const (
	publishRoute = "POST /v1/events"
	blnkRoute    = "POST /ingest/blnk"
)

// maxKeyBatch bounds the body that a tenant's key may publish. It is what the tenant's budget has room for.
const maxKeyBatch = 2 << 20

// ingest is the two routes by which events come in.
type ingest struct {
	log        *logWriter
	eventsBody *bodyReader
	blnk       *blnkIngest
}

func newIngest(p *process.Process, config *Config) (*ingest, error) {
	log, err := newLogWriter(p)
	if err != nil {
		return nil, err
	}
	blnk, err := newBlnkIngest(p, config, log)
	if err != nil {
		return nil, err
	}
	return &ingest{
		log: log, blnk: blnk,
		eventsBody: newBodyReader(intake.MaxBatchSize, "the body is too large: an event may be 512 KiB, and a batch 8 MiB"),
	}, nil
}

// shortEvent describes the simplest body of POST /v1/events.
type shortEvent struct {
	Event     string          `json:"event"`
	EventID   string          `json:"eventId,omitzero"`
	Timestamp time.Time       `json:"timestamp,omitzero"`
	Data      json.RawMessage `json:"data"`
}

func (in *ingest) routes(r *router) {
	addRaw[shortEvent, publisher.Receipt](r, operation{
		route: publishRoute, status: http.StatusAccepted, access: tenantKey, scope: client.ScopePublish, record: onlyWrites(),
		summary: "Publish this short form, a CloudEvent, or an array of either",
		headers: []string{"ce-specversion", "ce-id", "ce-source", "ce-type", "ce-subject", "ce-time", "ce-dataschema", "traceparent", "tracestate"},
	}, func(w http.ResponseWriter, c *call) error { return in.events(w, c, r) })
	addRaw[shortEvent, blnkReceipt](r, operation{
		route: blnkRoute, access: open, record: onlyWrites(), summary: "Take the global webhook or a hook of a stock Blnk",
		headers: []string{"X-Blnk-Timestamp", "X-Blnk-Signature"},
	}, in.blnk.serve)
}

// events serves POST /v1/events.
func (in *ingest) events(w http.ResponseWriter, c *call, api *router) error {
	r, tenant := c.Request, c.tenant
	if err := intake.CheckTenant(tenant); err != nil {
		return field.Rename(err, "tenant", tenantHeader)
	}
	bodies := in.eventsBody
	if c.key != nil {
		bodies = &bodyReader{limit: maxKeyBatch, tooLarge: "the body is too large: an event may be 512 KiB, and a batch with a tenant's key 2 MiB"}
	}
	return bodies.read(w, r, func(body []byte) error {
		events, batch, err := intake.Request(r.Header, body)
		if c.key != nil {
			// A body that is not valid counts too, since it had to be read.
			if over := api.limits.publishing.Take(c.key.Tenant, c.key.ID, max(len(events), 1), len(body)); over != nil {
				return api.overBudget(w, r, over)
			}
		}
		if err != nil {
			return err
		}
		receipts, err := in.log.write(r, tenant, events)
		switch {
		case err != nil:
			return err
		case batch:
			writeJSON(w, http.StatusAccepted, receipts)
		default:
			writeJSON(w, http.StatusAccepted, receipts[0])
		}
		return nil
	})
}
