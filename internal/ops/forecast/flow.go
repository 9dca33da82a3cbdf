package forecast

import "time"

// steps is how many parts a flow's expiry is divided into.
const steps = 120

// A Flow is one kind of data in a store. The zero value is empty and stays so.
type Flow struct {
	// rate is the bytes that arrive each second.
	rate float64
	// keep is the age at which data expires, or 0 if it never does.
	keep time.Duration
	// left[i] is how many of the present bytes are still there after keep*i/steps. Without keep, it has one element.
	left []float64
	// fixed is how many more bytes there are, which never expire.
	fixed float64
	// explained is the rate in bytes that the events of the last few minutes account for.
	explained float64
}

// Kept returns a flow of data that does not expire, and that grows only as Growing says.
func Kept(bytes float64) Flow { return Flow{left: []float64{bytes}} }

// Even returns a flow that has nothing to do with events. Its bytes have arrived evenly over age, which counts as at
// least a day, and go on arriving so.
func Even(bytes float64, age, keep time.Duration) Flow {
	age = within(max(age, day), keep)
	f := expiring(bytes, keep, func(younger time.Duration) float64 { return min(younger.Seconds()/age.Seconds(), 1) })
	f.rate = bytes / age.Seconds()
	f.explained = f.rate
	return f
}

// Flow returns a flow of data that each event adds to. Its bytes come from the events that are younger than age, and
// expire at the age keep, or never if that is 0.
func (h History) Flow(bytes float64, age, keep time.Duration) Flow {
	events := h.Since(within(age, keep))
	if events < 1 {
		return Kept(bytes)
	}
	f := expiring(bytes, keep, func(younger time.Duration) float64 { return min(h.Since(younger)/events, 1) })
	f.rate, f.explained = bytes/events*h.Rate(), bytes/events*h.between(0, 4*Burst)
	return f
}

func within(age, keep time.Duration) time.Duration {
	if keep > 0 {
		return min(age, keep)
	}
	return age
}

// expiring returns a flow without a rate. share says how much of the bytes is younger than an age.
func expiring(bytes float64, keep time.Duration, share func(age time.Duration) float64) Flow {
	if keep <= 0 {
		return Kept(bytes)
	}
	f := Flow{keep: keep, left: make([]float64, steps+1)}
	for i := range steps {
		f.left[i] = bytes * share(keep-keep/steps*time.Duration(i))
	}
	f.left[0] = bytes
	return f
}

// Growing returns the flow corrected by its measured growth, in bytes a second, if that is far more than the events
// explain. That happens when events become larger, or go to more receivers, or to one that fails.
func (f Flow) Growing(growth float64) Flow {
	arriving := growth
	if f.keep > 0 {
		arriving += (f.left[0] - f.left[1]) / (f.keep / steps).Seconds()
	}
	if growth > 0 && arriving > surge*f.explained {
		f.rate = max(f.rate, arriving)
	}
	return f
}

// Times returns the flow as a store sees it that takes factor bytes for each of its bytes, as with replicas or compression.
func (f Flow) Times(factor float64) Flow {
	scaled := Flow{rate: f.rate * factor, fixed: f.fixed * factor, keep: f.keep, explained: f.explained * factor, left: make([]float64, len(f.left))}
	for i, bytes := range f.left {
		scaled.left[i] = bytes * factor
	}
	return scaled
}

// Within returns the flow with as much data that never expires as makes its present size total.
func (f Flow) Within(total float64) Flow {
	f.fixed += total - f.Bytes()
	return f
}

// Bytes returns the flow's present size.
func (f Flow) Bytes() float64 { return f.after(0) }

// after returns the flow's size after a time.
func (f Flow) after(t time.Duration) float64 { return f.fixed + f.movingAfter(t) }

func (f Flow) movingAfter(t time.Duration) float64 {
	switch {
	case len(f.left) == 0:
		return 0
	case f.keep == 0:
		return f.left[0] + f.rate*t.Seconds()
	case t >= f.keep:
		return f.rate * f.keep.Seconds()
	}
	position := t.Seconds() / f.keep.Seconds() * steps
	i := min(int(position), steps-1)
	return f.left[i] + (f.left[i+1]-f.left[i])*(position-float64(i)) + f.rate*t.Seconds()
}
