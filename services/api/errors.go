package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/tenantendpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/broker"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A problem is an error that a caller is told about.
type problem struct {
	Success     bool                  `json:"success"`
	Message     string                `json:"message"`
	Errors      []client.FieldProblem `json:"errors"`
	Code        string                `json:"code,omitzero" doc:"Set where the status does not say enough: index_behind, events_expired, events_lost or log_rewound."`
	ResumeAfter *uint64               `json:"resume_after,omitzero" doc:"With a gap in a feed, the cursor from which it can be read on."`

	status int
	// blnkCode is Blnk's error code for the problem. It is set only where the code does not follow from the
	// status.
	blnkCode  string
	malformed bool
}

func (p *problem) Error() string { return p.Message }

func refuse(status int, format string, args ...any) *problem {
	return &problem{status: status, Message: fmt.Sprintf(format, args...)}
}

// unavailable is the problem for a request that the storage cannot take now.
func unavailable(cause error) *problem {
	if errors.Is(cause, broker.ErrDiskFull) {
		return refuse(http.StatusInsufficientStorage, "%v; make room, and send the request again", cause)
	}
	return refuse(http.StatusServiceUnavailable, "%v; send the request again", cause)
}

func (p *problem) coded(code string) *problem {
	p.blnkCode = code
	return p
}

// explain converts an error to the problem that the caller is sent. An error that is not recognized here is taken
// to come from NATS, and its details go only to the server's log.
func (r *router) explain(err error, op *operation) *problem {
	if known, ok := errors.AsType[*problem](err); ok {
		return known
	}
	if fields := field.All(err); len(fields) > 0 {
		p := &problem{status: http.StatusBadRequest, Message: fields[0].Error()}
		for _, wrong := range fields {
			p.Errors = append(p.Errors, client.FieldProblem{Field: wrong.Field, Message: wrong.Err.Error()})
		}
		if errors.Is(err, event.ErrTooLarge) || errors.Is(err, intake.ErrBatchTooLarge) {
			p.status = http.StatusRequestEntityTooLarge
		}
		return p
	}
	if known := explainFeed(err); known != nil {
		return known
	}
	switch {
	case errors.Is(err, changes.ErrFull):
		return refuse(http.StatusInsufficientStorage, "%v: %v", changes.ErrNotRecorded, changes.ErrFull)
	case errors.Is(err, changes.ErrShareUsed):
		return refuse(http.StatusInsufficientStorage, "%v: %v", changes.ErrNotRecorded, changes.ErrShareUsed)
	case errors.Is(err, store.ErrNotFound):
		return refuse(http.StatusNotFound, "%s", cmp.Or(op.missing, "not found"))
	case errors.Is(err, nats.ErrMaxPayload):
		return refuse(http.StatusRequestEntityTooLarge, "the request is too large for the NATS server, whose max_payload is %d", r.process.JetStream.Conn().MaxPayload())
	case errors.Is(err, endpoint.ErrNoRoom):
		return refuse(http.StatusInsufficientStorage, "%v", endpoint.ErrNoRoom)
	case errors.Is(err, endpoint.ErrHistoryFull):
		return refuse(http.StatusConflict, "%v", endpoint.ErrHistoryFull)
	case errors.Is(err, tenantendpoint.ErrKeyReused), errors.Is(err, tenantendpoint.ErrNothingPending), errors.As(err, new(*operations.ConflictError)):
		return refuse(http.StatusConflict, "%v", err)
	case errors.As(err, new(*index.BehindError)):
		return &problem{status: http.StatusServiceUnavailable, Message: err.Error(), Code: client.CodeIndexBehind}
	case errors.Is(err, store.ErrNewerFormat):
		return refuse(http.StatusServiceUnavailable, "%v", store.ErrNewerFormat)
	case errors.Is(err, vault.ErrKeyLost):
		return refuse(http.StatusServiceUnavailable, "%v; its log, and /readyz on its health port, say what to do", vault.ErrKeyLost)
	case errors.Is(err, vault.ErrWrongKey):
		return refuse(http.StatusServiceUnavailable, "%v", vault.ErrWrongKey)
	case errors.Is(err, store.ErrDamaged):
		return refuse(http.StatusServiceUnavailable, "%v", err)
	case broker.IsDiskFull(err), errors.Is(r.process.Writable(), broker.ErrDiskFull):
		return unavailable(broker.ErrDiskFull)
	case errors.Is(err, context.Canceled):
		return refuse(http.StatusServiceUnavailable, "the request was cancelled")
	case errors.Is(err, operations.ErrBusy), errors.As(err, new(*tenantendpoint.TestError)):
		return refuse(http.StatusServiceUnavailable, "%v", err)
	default:
		r.failureLogs.Do(func() { r.process.Log.Warn("a request failed", "route", op.route, "error", err) })
		if errors.Is(err, changes.ErrNotRecorded) {
			return refuse(http.StatusServiceUnavailable, "%v, and the server's log has the cause; send the request again", changes.ErrNotRecorded)
		}
		return refuse(http.StatusServiceUnavailable, "the storage did not answer, and the server's log has the cause; send the request again")
	}
}

// blnkCodes are the error_detail.code values of one part of Blnk's API.
type blnkCodes struct{ malformed, invalid, missing string }

// A blnkProblem is an error response in Blnk's shape. It repeats the message under each name that any of Blnk's
// routes uses.
type blnkProblem struct {
	Error   string          `json:"error"`
	Errors  string          `json:"errors"`
	Message string          `json:"message"`
	Detail  blnkErrorDetail `json:"error_detail"`
}

type blnkErrorDetail struct {
	Code    string `json:"code"`
	Message string `json:"message"`

	Fields []client.FieldProblem `json:"fields,omitempty" doc:"Every invalid field of the request. The message is about the first."`
}

func (p *problem) write(w http.ResponseWriter, blnk *blnkCodes) {
	switch p.status {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	case http.StatusTooManyRequests:
		w.Header().Set("Retry-After", cmp.Or(w.Header().Get("Retry-After"), "1"))
	}
	if blnk == nil {
		writeJSON(w, p.status, p)
		return
	}
	body := blnkProblem{Error: p.Message, Errors: p.Message, Message: p.Message}
	body.Detail.Message, body.Detail.Fields = p.Message, p.Errors
	switch {
	case p.blnkCode != "":
		body.Detail.Code = p.blnkCode
	case p.malformed:
		body.Detail.Code = blnk.malformed
	case p.status == http.StatusNotFound:
		body.Detail.Code = blnk.missing
	case p.status < http.StatusInternalServerError:
		body.Detail.Code = blnk.invalid
	default:
		body.Detail.Code = "GEN_INTERNAL"
	}
	writeJSON(w, p.status, body)
}
