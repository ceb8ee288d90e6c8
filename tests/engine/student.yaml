# A student in a course, after section 4.2.4 of Rauf's thesis, whose numbers the transitions keep.
format: 1
name: student
resources:
  student: /students/{id}
machines:
  student:
    key: id
    states:
      registered: student.status == "registered"
      studying:
        invariant: student.status == "studying"
        regions:
          labs:
            lab1: student.lab == "lab1"
            lab2: student.lab == "lab2"
          exams:
            midterm: student.exam == "midterm"
            final: student.exam == "final"
            withdrawn: student.exam == "withdrawn"
      passed: {invariant: student.status == "passed", final: true}
      failed: student.status == "failed"
      waiting: {invariant: student.status == "waiting", final: true}
      quit: {invariant: student.status == "quit", final: true}
    transitions:
      - {name: t1, trigger: "POST /students/{id}/enroll", from: registered, to: {all: [lab1, midterm]}}
      - {name: t2, trigger: "POST /students/{id}/fail", from: midterm, to: withdrawn}
      - {name: t3, trigger: "POST /students/{id}/pass", from: lab1, to: lab2}
      - {name: t4, trigger: "POST /students/{id}/fail", from: studying, to: failed}
      - {name: t5, trigger: "POST /students/{id}/quit", from: studying, to: quit}
      - {name: t6, trigger: "POST /students/{id}/pass", from: {all: [lab2, final]}, to: passed}
      - {name: t7, trigger: "POST /students/{id}/reregister", from: failed, to: registered}
      - {name: t8, trigger: "POST /students/{id}/leave", from: studying, to: studying}
      - {name: t9, trigger: "POST /students/{id}/reregister", from: failed, to: waiting}
      - {name: t10, trigger: "POST /students/{id}/pass", from: midterm, to: final}
      - {name: t11, trigger: "POST /students/{id}/reregister", from: withdrawn, to: waiting}
