package client

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"time"
)

// CodeIndexBehind is the Code of a 503 response from a replica that is still reading the log into its index. Try
// the request again later.
const CodeIndexBehind = "index_behind"

// An Error is an API response whose status is not 2xx.
type Error struct {
	Status int
	// Code is empty where the status says enough. For hooks and monitors it is Blnk's.
	Code string
	// Message is for people, and its wording may change.
	Message string
	Fields  []FieldProblem
	// ResumeAfter comes with CodeEventsExpired, CodeEventsLost and CodeLogRewound. It is the cursor from which a feed can be read on.
	ResumeAfter uint64
	// RetryAfter is how long the server asks the caller to wait, as it does with 429. It is 0 if the server has not said.
	RetryAfter time.Duration
}

// A FieldProblem is what is wrong with one part of a request.
type FieldProblem struct {
	// Field is empty if the fault is in the request as a whole.
	Field   string `json:"field,omitzero"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return fmt.Sprintf("%s (HTTP %d)", e.Message, e.Status) }

func readError(status int, header http.Header, body []byte) *Error {
	var refusal struct {
		Code        string         `json:"code"`
		Message     string         `json:"message"`
		Errors      []FieldProblem `json:"errors"`
		ResumeAfter uint64         `json:"resume_after"`
		Blnk        struct {
			Code   string         `json:"code"`
			Fields []FieldProblem `json:"fields"`
		} `json:"error_detail"`
	}
	_ = json.Unmarshal(body, &refusal) // a proxy may respond with anything
	if len(refusal.Errors) == 0 {
		refusal.Errors = refusal.Blnk.Fields
	}
	seconds, err := strconv.ParseUint(header.Get("Retry-After"), 10, 31)
	if err != nil {
		seconds = 0 // ParseUint gives its largest value for a number that is too large
	}
	return &Error{
		Status: status, Code: cmp.Or(refusal.Code, refusal.Blnk.Code),
		Message: cmp.Or(refusal.Message, http.StatusText(status)), Fields: refusal.Errors, ResumeAfter: refusal.ResumeAfter,
		RetryAfter: time.Duration(seconds) * time.Second,
	}
}
