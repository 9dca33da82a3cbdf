package main

import (
	"fmt"
	"go/format"
	"go/types"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A stubWriter writes a package's exported declarations as Go source, without
// bodies. apidiff's own files are binary, and so cannot be reviewed.
type stubWriter struct {
	pkg *types.Package
	// imports has the name under which the stub imports each path.
	imports map[string]string
	body    strings.Builder
}

func stubOf(pkg *types.Package) (string, error) {
	w := &stubWriter{pkg: pkg, imports: map[string]string{}}
	var unexported []*types.TypeName
	for _, name := range pkg.Scope().Names() {
		object := pkg.Scope().Lookup(name)
		declared, isType := object.(*types.TypeName)
		switch {
		case object.Exported():
			w.declare(object)
		case isType:
			unexported = append(unexported, declared)
		}
	}
	// An unexported type is needed if a declaration names it, and may itself name others.
	for {
		i := slices.IndexFunc(unexported, func(t *types.TypeName) bool {
			return regexp.MustCompile(`[^.\w"]` + t.Name() + `\b`).MatchString(w.body.String())
		})
		if i < 0 {
			break
		}
		w.declare(unexported[i])
		unexported = slices.Delete(unexported, i, i+1)
	}

	var head strings.Builder
	fmt.Fprintf(&head, "// %s\npackage %s\n\n", generated, pkg.Name())
	for _, path := range slices.Sorted(maps.Keys(w.imports)) {
		fmt.Fprintf(&head, "import %s %q\n", w.imports[path], path)
	}
	text, err := format.Source([]byte(head.String() + w.body.String()))
	return string(text), err
}

// qualify implements types.Qualifier.
func (w *stubWriter) qualify(other *types.Package) string {
	if other == w.pkg {
		return ""
	}
	if w.imports[other.Path()] == "" {
		name := other.Name()
		for slices.Contains(slices.Collect(maps.Values(w.imports)), name) {
			name += "_"
		}
		w.imports[other.Path()] = name
	}
	return w.imports[other.Path()]
}

func (w *stubWriter) typeText(t types.Type) string { return types.TypeString(t, w.qualify) }

func (w *stubWriter) declare(object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		kind := w.typeText(object.Type())
		if strings.HasPrefix(kind, "untyped ") {
			kind = ""
		}
		fmt.Fprintf(&w.body, "const %s %s = %s\n", object.Name(), kind, object.Val().ExactString())
	case *types.Func:
		w.declareFunc("", object)
	case *types.TypeName:
		w.declareType(object)
	default:
		fmt.Fprintln(&w.body, types.ObjectString(object, w.qualify))
	}
}

func (w *stubWriter) declareFunc(receiver string, f *types.Func) {
	// A generic function must have a body.
	fmt.Fprintf(&w.body, "func %s %s%s {}\n", receiver, f.Name(), strings.TrimPrefix(w.typeText(f.Type()), "func"))
}

func (w *stubWriter) declareType(name *types.TypeName) {
	named, isNamed := name.Type().(*types.Named)
	if !isNamed {
		fmt.Fprintln(&w.body, types.ObjectString(name, w.qualify))
		return
	}
	underlying := named.Underlying()
	if fields, isStruct := underlying.(*types.Struct); isStruct {
		underlying = visibleFields(fields)
	}
	fmt.Fprintf(&w.body, "type %s %s\n", w.typeText(named), w.typeText(underlying))
	for method := range named.Methods() {
		// An unexported method matters only if it lets the type implement one of the package's interfaces.
		if method.Exported() || w.inInterface(method.Name()) {
			w.declareFunc("("+w.typeText(method.Signature().Recv().Type())+")", method)
		}
	}
}

func (w *stubWriter) inInterface(method string) bool {
	for _, name := range w.pkg.Scope().Names() {
		t := w.pkg.Scope().Lookup(name).Type()
		if types.IsInterface(t) && types.NewMethodSet(t).Lookup(w.pkg, method) != nil {
			return true
		}
	}
	return false
}

// visibleFields leaves out the unexported fields. If the struct cannot be compared with ==, neither can the result.
func visibleFields(all *types.Struct) *types.Struct {
	var kept []*types.Var
	for field := range all.Fields() {
		if field.Exported() || field.Embedded() {
			kept = append(kept, field)
		}
	}
	if !types.Comparable(all) && types.Comparable(types.NewStruct(kept, nil)) {
		kept = append(kept, types.NewField(0, nil, "_", types.NewSlice(types.Typ[types.Int]), false))
	}
	return types.NewStruct(kept, nil)
}
