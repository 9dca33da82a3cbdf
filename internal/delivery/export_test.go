package delivery

// WithMaxUnfinished lowers the bound on an ordered endpoint's unfinished deliveries, so that a test can reach it.
func (e Endpoints) WithMaxUnfinished(n int) Endpoints {
	e.maxUnfinished = n
	return e
}
