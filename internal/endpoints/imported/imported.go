// Package imported has the rules that importing a hook and importing a monitor share.
//
// An import stores an item under an id that the caller chooses. It can be repeated, it replaces
// an item only when asked to, and it never touches an item of another tenant.
package imported

import (
	"errors"
	"regexp"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
)

// ErrIDTaken means that the id belongs to an item that this import may not change.
var ErrIDTaken = errors.New("the id is in use in another tenant; import into that tenant, or delete the item there first")

// validID matches what is safe as one token of a NATS subject, as a key and in a consumer's name.
var validID = regexp.MustCompile(`^[A-Za-z0-9_-]{1,128}$`)

// CheckID returns an *event.FieldError unless an imported item can have the id.
func CheckID(id string) error {
	// Consumers' names become folder names, and some file systems ignore case.
	lower := strings.ToLower(id)
	switch {
	case !validID.MatchString(id):
		return field.Invalid("id", "must be 1 to 128 characters of A-Z, a-z, 0-9, _ and -")
	case lower == endpoint.GlobalID:
		return field.Invalid("id", "%q is reserved for the global webhook", id)
	case strings.HasPrefix(lower, "whep_"):
		return field.Invalid("id", "must not start with whep_, which is reserved for tenants' endpoints")
	default:
		return nil
	}
}

// Options say how to import an item.
type Options struct {
	Overwrite bool `json:"overwrite,omitzero" doc:"Replace an existing item that differs. By default it is kept."`
	DryRun    bool `json:"dry_run,omitzero" doc:"Validate and report, and change nothing."`
	Planned   int  `json:"planned,omitzero" doc:"For a dry run: how many hooks, or monitors of this balance, earlier dry runs would have created. They count towards the limit."`
}

// An Outcome is what an import did with an item, or would have done in a dry run.
type Outcome string

// The outcomes.
const (
	Created   Outcome = "created"
	Unchanged Outcome = "unchanged"
	// Kept means that the existing item differs, and was left as it is.
	Kept        Outcome = "kept"
	Overwritten Outcome = "overwritten"
)

// An ImportResult is the response to an import.
type ImportResult struct {
	Outcome     Outcome  `json:"outcome" enum:"created,unchanged,kept,overwritten"`
	Differences []string `json:"differences,omitempty" doc:"The fields in which the existing item differed."`
	Warnings    []string `json:"warnings,omitempty"`
}

// A Field is one part of a comparison of an existing item with the imported one.
type Field struct {
	Name  string
	Equal bool
}

// Compare decides what becomes of an item that exists already.
func (o Options) Compare(fields []Field) ImportResult {
	result := ImportResult{Outcome: Unchanged}
	for _, f := range fields {
		if !f.Equal {
			result.Outcome = Kept
			result.Differences = append(result.Differences, f.Name)
		}
	}
	if result.Outcome == Kept && o.Overwrite {
		result.Outcome = Overwritten
	}
	return result
}
