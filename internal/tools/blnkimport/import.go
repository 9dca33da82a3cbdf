// Package blnkimport copies hooks and monitors from Blnk's HTTP API to Ledgerhook's, with their ids.
//
// It only reads from Blnk, and it can be repeated. An item that cannot be imported does not
// stop the others, and whatever is left out or will behave differently is in the Report.
package blnkimport

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// An Import is one run. Run fills its Report.
type Import struct {
	From *Blnk
	// To needs the master key, and must act for Tenant.
	To     *client.Client
	Tenant string

	SkipHooks, SkipMonitors bool
	DryRun, Overwrite       bool
	// Trigger is monitor.Level or monitor.Edge.
	Trigger string

	report Report
}

// A stopError is a failure that every later item would have too, such as a refused key.
type stopError struct{ error }

func (e *stopError) Unwrap() error { return e.error }

func stopf(format string, args ...any) error { return &stopError{error: fmt.Errorf(format, args...)} }

func mustStop(err error) bool { return errors.As(err, new(*stopError)) }

// Run imports the hooks and then the monitors. It returns an error if it had to stop early,
// and the report then has the items that it reached.
func (i *Import) Run(ctx context.Context) (*Report, error) {
	i.report = Report{DryRun: i.DryRun, Tenant: i.Tenant}
	var err error
	if !i.SkipHooks {
		err = i.importHooks(ctx)
	}
	if err == nil && !i.SkipMonitors {
		err = i.importMonitors(ctx)
	}
	if ctx.Err() != nil {
		err = errors.New("the import was interrupted; run it again to import the rest")
	}
	if err != nil {
		i.report.Errors = append(i.report.Errors, err.Error())
	}
	i.report.mergeDerivedWarnings()
	return &i.report, err
}

// options takes the number of items that this run has created and that share a limit with the next.
func (i *Import) options(created int) imported.Options {
	options := imported.Options{Overwrite: i.Overwrite, DryRun: i.DryRun}
	if i.DryRun {
		options.Planned = created
	}
	return options
}

// store sends an item to Ledgerhook and notes the outcome in it. It returns only a *stopError.
func (i *Import) store(ctx context.Context, collection string, item *Item, request any) error {
	if err := imported.CheckID(item.ID); err != nil {
		return item.fail(err)
	}
	var result imported.ImportResult
	put := func() error {
		ctx, cancel := context.WithTimeout(ctx, requestTimeout)
		defer cancel()
		return i.To.Do(ctx, http.MethodPut, "/v1/imports/"+collection+"/"+item.ID, request, &result)
	}
	err := put()
	var pauses backoff.Exponential
	for try := 1; try < maxTries && isBusy(statusOf(err)) && pauses.Wait(ctx); try++ {
		err = put()
	}
	if err != nil {
		return item.fail(classify(err))
	}
	if result.Outcome == imported.Kept {
		item.Warnings = nil // they describe Blnk's version, which was not stored
	}
	item.Outcome, item.Differences = result.Outcome, result.Differences
	item.Warnings = append(item.Warnings, result.Warnings...)
	return nil
}

// classify turns an error of Ledgerhook's API into a *stopError, unless the item is at fault.
func classify(err error) error {
	switch statusOf(err) {
	case http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge:
		return err
	case http.StatusNotFound:
		return stopf("the server has no import routes; upgrade it, or check LEDGERHOOK_URL: %w", err)
	case http.StatusForbidden:
		return stopf("set LEDGERHOOK_API_KEY to Ledgerhook's master key: %w", err)
	default:
		return stopf("write to Ledgerhook: %w", err)
	}
}

// statusOf returns the status with which Ledgerhook refused a request, or 0.
func statusOf(err error) int {
	if refused, ok := errors.AsType[*client.Error](err); ok {
		return refused.Status
	}
	return 0
}

// fail marks the item as failed and returns nil. A *stopError is not the item's fault, so it is returned instead.
func (item *Item) fail(err error) error {
	if mustStop(err) {
		return err
	}
	item.Outcome, item.Reason, item.Warnings = Failed, err.Error(), nil
	if refused, ok := errors.AsType[*client.Error](err); ok {
		item.Reason = refused.Message
	}
	return nil
}
