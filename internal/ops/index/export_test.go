package index

import "context"

// FillSpan reads one span of the history. Run must have run, and must not be running.
func (x *Index) FillSpan(ctx context.Context) error {
	if h := x.current().History; h.isWhole() {
		return nil
	}
	return x.fillSpan(ctx)
}

// Tidy does one pass of tidying, on the same conditions.
func (x *Index) Tidy(ctx context.Context) error {
	_, err := x.tidy(ctx)
	return err
}
