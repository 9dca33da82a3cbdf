package outbound

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"context"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/zstd"
)

const (
	// maxCodings bounds how many times one body is decompressed.
	maxCodings = 3
	// maxZstdWindow is the most that HTTP allows a zstd stream to ask for.
	maxZstdWindow = 8 << 20
	// maxDecoders bounds the Brotli and zstd decoders that run at once, because a tiny body can make one take 16 MiB.
	maxDecoders = 2
)

// decompress undoes the body's Content-Encoding. No request asks for one, but some servers compress regardless.
// Each step stops at MaxResponse bytes, so a small body cannot expand into a large one.
func (r *Response) decompress(ctx context.Context, decoders chan struct{}) {
	var codings []string
	for _, value := range r.Header["Content-Encoding"] {
		for coding := range strings.FieldsFuncSeq(strings.ToLower(value), func(r rune) bool { return r == ',' || r == ' ' }) {
			if coding != "identity" {
				codings = append(codings, coding)
			}
		}
	}
	if len(codings) == 0 && bytes.HasPrefix(r.Body, []byte("\x1F\x8B\x08")) {
		codings = []string{"gzip"} // a proxy has dropped the header
	}
	if len(r.Body) == 0 || len(codings) > maxCodings {
		r.Encoded = len(r.Body) > 0
		return
	}
	if slices.Contains(codings, "br") || slices.Contains(codings, "zstd") {
		select {
		case decoders <- struct{}{}:
			defer func() { <-decoders }()
		case <-ctx.Done():
			r.Encoded = true
			return
		}
	}
	for _, coding := range slices.Backward(codings) {
		plain, err := decode(coding, r.Body)
		if err != nil && len(plain) == 0 {
			r.Encoded = true
			return
		}
		r.Body, r.Cut = plain, r.Cut || err != nil || len(plain) == MaxResponse
	}
}

// decode returns as much as it could decompress, also with an error.
func decode(coding string, body []byte) ([]byte, error) {
	var reader io.Reader
	var err error
	switch coding {
	case "gzip", "x-gzip":
		reader, err = gzip.NewReader(bytes.NewReader(body))
	case "deflate":
		reader, err = zlib.NewReader(bytes.NewReader(body))
		if err != nil {
			reader, err = flate.NewReader(bytes.NewReader(body)), nil // IIS leaves out zlib's header
		}
	case "br":
		reader = brotli.NewReader(bytes.NewReader(body))
	case "zstd":
		decoder, err := zstd.NewReader(bytes.NewReader(body), zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return nil, err
		}
		defer decoder.Close()
		reader = decoder
	default:
		err = errors.ErrUnsupported
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(reader, MaxResponse))
}
