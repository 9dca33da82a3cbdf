package delivery

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const redacted = "[redacted]"

// noteResponse puts into a record what it keeps of a response: the error, the start of the body and some headers,
// all without the target's secrets and the request's tokens.
func noteResponse(record *attempt.Record, response outbound.Response, redact *strings.Replacer) {
	clean := func(text string) string {
		for _, token := range response.Tokens {
			text = strings.ReplaceAll(strings.ReplaceAll(text, token, redacted), url.QueryEscape(token), redacted)
			text = strings.ReplaceAll(text, strings.ReplaceAll(token, "/", `\/`), redacted) // as PHP writes it in JSON
		}
		return excerpt(redact, text)
	}
	record.Status, record.Error, record.Answer = response.Status, clean(problem(response)), clean(response.Text())
	if response.Success() && record.Cause != attempt.Test && record.Cause != attempt.Manual {
		record.Headers = keepHeaders(response.Header, requestIDs(response.Header), attempt.SuccessHeadersSize, clean)
	} else {
		record.Headers = keepHeaders(response.Header, slices.Collect(maps.Keys(response.Header)), attempt.HeadersSize, clean)
	}
}

// problem says what a status alone does not. It is also logged, so it leaves a redirect's Location to the headers.
func problem(response outbound.Response) string {
	switch {
	case response.Err != nil:
		return response.Err.Error()
	case response.Status/100 == 3:
		return "a redirect is not followed; use the final URL"
	default:
		return ""
	}
}

// excerpt is the start of a text, without the target's secrets. A control character becomes a full stop, as in a hex
// dump, because JSON would take six bytes for it. So no character takes more than four bytes to store.
func excerpt(redact *strings.Replacer, text string) string {
	if text == "" {
		return ""
	}
	text = redact.Replace(text)
	characters := 0
	for i := range text {
		characters++
		if characters > attempt.AnswerLength {
			text = strings.Clone(text[:i])
			break
		}
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' && r != '\r' && r != '\t' {
			return '.'
		}
		return r
	}, strings.ToValidUTF8(text, "\uFFFD"))
}

// requestIDs returns the names of the headers by which a receiver's owner can find the request in their own logs.
func requestIDs(header http.Header) (names []string) {
	for name := range header {
		if isRequestID(name) {
			names = append(names, name)
		}
	}
	return names
}

func isRequestID(name string) bool {
	return strings.HasSuffix(name, "-Id") || strings.HasSuffix(name, "Requestid") || name == "Cf-Ray" || name == "X-Azure-Ref"
}

// keepHeaders returns as many of the named headers as fit in size bytes of JSON, the most useful first.
func keepHeaders(header http.Header, names []string, size int, clean func(string) string) client.ResponseHeaders {
	const maxExamined = 64
	if len(names) == 0 {
		return nil
	}
	slices.SortFunc(names, func(a, b string) int {
		return cmp.Or(headerRank(a)-headerRank(b), len(header[a][0])/100-len(header[b][0])/100, strings.Compare(a, b))
	})
	kept := client.ResponseHeaders{}
	room := size - len("{}")
	for _, name := range names[:min(len(names), maxExamined)] {
		value := strings.Join(header[name], ", ")
		switch {
		case isSecretName(name):
			value = redacted
		case name == "Location" || name == "Content-Location":
			value = redactURL(header.Get(name))
		}
		value = shorten(clean(value), size*2/5) // it then fits even if all of it is escaped
		cost := len(name) + len(value) + len(`"":"",`)
		for _, escaped := range []string{`"`, `\`, "\t", "\r", "\n"} {
			cost += strings.Count(value, escaped)
		}
		if cost <= room {
			kept[name] = value
			room -= cost
		}
	}
	return kept
}

func headerRank(name string) int {
	switch {
	case name == "Location":
		return 0
	case name == "Retry-After", name == "Www-Authenticate", name == "Allow", name == "Content-Type", name == "Server", isRequestID(name):
		return 1
	default:
		return 2
	}
}

// isSecretName reports whether a header or a query parameter of this name is likely to hold a credential.
func isSecretName(name string) bool {
	name = strings.ToLower(name)
	if name == "www-authenticate" || name == "proxy-authenticate" || strings.Contains(name, "ratelimit") {
		return false
	}
	return name == "code" || name == "sig" || strings.HasSuffix(name, "key") || slices.ContainsFunc(
		[]string{"cookie", "auth", "token", "secret", "passw", "session", "signature", "credential", "jwt", "csrf", "xsrf"},
		func(word string) bool { return strings.Contains(name, word) })
}

// redactURL hides a URL's user and password, and the parameters that are named like credentials.
func redactURL(text string) string {
	start, end := strings.Index(text, "//")+len("//"), strings.IndexAny(text+"?", "?#")
	if start >= len("//") && start <= end {
		authority, _, _ := strings.Cut(text[start:end], "/")
		if at := strings.LastIndexByte(authority, '@'); at >= 0 {
			text = text[:start] + redacted + text[start+at:]
		}
	}
	var safe strings.Builder
	for isParameter := false; ; isParameter = true {
		end := strings.IndexAny(text, "?&#;")
		part := text
		if end >= 0 {
			part = text[:end]
		}
		if name, _, hasValue := strings.Cut(part, "="); isParameter && hasValue && isSecretName(name) {
			part = name + "=" + redacted
		}
		safe.WriteString(part)
		if end < 0 {
			return safe.String()
		}
		safe.WriteByte(text[end])
		text = text[end+1:]
	}
}

// shorten cuts a text to at most size bytes, and marks the cut.
func shorten(text string, size int) string {
	if len(text) <= size {
		return text
	}
	return strings.ToValidUTF8(text[:size-len("…")], "") + "…"
}
