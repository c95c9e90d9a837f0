; A script for interpreter.c. Each frame drops closures that refer to their own scope, which
; counting alone would never free.

(define make-counter
  (lambda (count)
    (define next (lambda () (set! count (+ count 1)) count))
    next))

(define repeat
  (lambda (times action)
    (action times)
    (if (< 1 times) (repeat (- times 1) action) ())))

; Something that stays: 5,000 counters.
(define counters ())
(repeat 5000 (lambda (i) (set! counters (cons (make-counter i) counters))))

(define total 0)
(define frame
  (lambda (n)
    (repeat 20 (lambda (i) (set! total (+ total ((make-counter n))))))
    ((car counters))
    (if (= n 99) (print (cons total (cons ((car counters)) ()))) ())))
