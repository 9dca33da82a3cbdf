package main

import (
	"go/types"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const releasedPackage = `package event

const MaxSize = 512

var ErrTooLarge error

type Event struct {
	ID     string ` + "`json:\"id\"`" + `
	hidden int
}

type Batch struct{ events []Event }

type Store interface{ Put(Event) error }

type Option func(*options)

type options struct{ Limit int }

type Page[T any] struct{ Data []T }

func (p Page[T]) Len() int { return len(p.Data) }

func First[T any](p Page[T]) T { return p.Data[0] }

func (e *Event) Validate() error { return nil }

func Parse(text []byte) (e Event, err error) { return }
`

// apiOf returns the API of a module whose one package has the source.
func apiOf(t *testing.T, source string) *goAPI {
	t.Helper()
	api := &goAPI{module: "example.com/m"}
	importer := &stubImporter{api: api, stubs: map[string]string{"pkg/event": source}, checked: map[string]*types.Package{}}
	p, err := importer.Import("example.com/m/pkg/event")
	require.NoError(t, err)
	api.public = map[string]*types.Package{"pkg/event": p}
	return api
}

func TestAGoPackageIsComparedWithItsStub(t *testing.T) {
	released := apiOf(t, releasedPackage)
	stubs, err := released.stubs()
	require.NoError(t, err)
	assert.NotContains(t, stubs["pkg/event"], "hidden")
	breaks := func(edited string) []string {
		api := apiOf(t, edited)
		found, err := api.breaks(stubs)
		require.NoError(t, err)
		return append(found, compare(stored(t, released.jsonNames()), api.jsonNames())...)
	}
	checkEdits(t, releasedPackage, breaks, []edit{
		{old: "func Parse", with: "func Read", want: "Parse: removed"},
		{old: "text []byte", with: "text string", want: "Parse: changed from"},
		{old: "Validate", with: "Check", want: "Validate: removed"},
		{old: "512", with: "256", want: "MaxSize: value changed"},
		{old: "ErrTooLarge", with: "errTooLarge", want: "ErrTooLarge: removed"},
		{old: "ID     string", with: "ID int", want: "Event.ID: changed from string to int"},
		{old: "hidden int", with: "hidden []int", want: "old is comparable, new is not"},
		{old: "Put(Event) error", with: "Put(Event) error; Close()", want: "Store.Close: added"},
		{old: "Limit int", with: "", want: "options.Limit: removed"},
		{old: `json:"id"`, with: `json:"event_id"`, want: "JSON of pkg/event.Event: ID changed from [id] to [event_id]"},

		{old: "hidden int", with: "Subject string"},
		{old: "events []Event", with: "events map[string]Event"},
		{old: "func Parse", with: "func New() {}\nfunc Parse"},
	})

	found, err := (&goAPI{module: released.module}).breaks(stubs)
	require.NoError(t, err)
	assert.Equal(t, []string{"Go package pkg/event is gone"}, found)
}

func TestOnlyTheStoredFormatMayChangeItsValueAndOnlyUpwards(t *testing.T) {
	assert.True(t, isRaisedFormat("Go package streams: Format: value changed from 1 to 2"))
	assert.False(t, isRaisedFormat("Go package streams: Format: value changed from 2 to 1"))
	assert.False(t, isRaisedFormat("Go package streams: Format: removed"))
	assert.False(t, isRaisedFormat("Go package pkg/event: Format: value changed from 1 to 2"))
}
