// Package seqset shows a set of a stream's sequences as ranges, and stores one.
package seqset

import (
	"encoding/base64"
	"fmt"
	"strings"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
)

// A Range is the sequences from one to another, both included.
type Range struct {
	From uint64 `json:"from_seq"`
	To   uint64 `json:"to_seq"`
}

// Ranges are sorted, and neither overlap nor adjoin.
type Ranges []Range

// RangesOf returns the ranges that make up a set.
func RangesOf(set *roaring64.Bitmap) (runs Ranges) {
	for sequences := set.Iterator(); sequences.HasNext(); {
		sequence, last := sequences.Next(), len(runs)-1
		if last >= 0 && runs[last].To+1 == sequence {
			runs[last].To = sequence
		} else {
			runs = append(runs, Range{From: sequence, To: sequence})
		}
	}
	return runs
}

// Set reverses RangesOf.
func (runs Ranges) Set() *roaring64.Bitmap {
	set := roaring64.New()
	for _, run := range runs {
		set.AddRange(run.From, run.To+1)
	}
	return set
}

// Within returns the part of a set that is in the range.
func (r Range) Within(set *roaring64.Bitmap) *roaring64.Bitmap {
	part := set.Clone()
	part.RemoveRange(0, r.From)
	if !part.IsEmpty() && part.Maximum() > r.To {
		part.RemoveRange(r.To+1, part.Maximum()+1)
	}
	return part
}

// String formats the ranges like "3, 7-9".
func (runs Ranges) String() string {
	texts := make([]string, len(runs))
	for i, run := range runs {
		texts[i] = fmt.Sprint(run.From)
		if run.To > run.From {
			texts[i] += fmt.Sprint("-", run.To)
		}
	}
	return strings.Join(texts, ", ")
}

// Short is like String, but leaves out all ranges after the tenth.
func (runs Ranges) Short() string {
	const most = 10
	if len(runs) > most {
		return fmt.Sprintf("%s and %d more ranges", runs[:most], len(runs)-most)
	}
	return runs.String()
}

// A Set is a bitmap that can be a field of a stored record. Its zero value is empty.
type Set struct{ roaring64.Bitmap }

// IsZero reports whether the set is empty.
func (s *Set) IsZero() bool { return s.IsEmpty() }

// MarshalText implements encoding.TextMarshaler.
func (s *Set) MarshalText() ([]byte, error) {
	s.RunOptimize()
	data, err := s.MarshalBinary()
	return base64.StdEncoding.AppendEncode(nil, data), err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Set) UnmarshalText(text []byte) error {
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return err
	}
	return s.UnmarshalBinary(data)
}
