# frozen_string_literal: true

class InvoiceJob
  include Sidekiq::Job
  sidekiq_options queue: "invoices"

  def perform(number)
    invoice = Nokogiri::XML::Builder.new { |xml| xml.invoice(number: number) }
    mail = Mail.new(subject: "Invoice #{number}")
    mail.attachments["invoice.xml"] = invoice.to_xml
    logger.info("Prepared #{mail.subject}, #{mail.encoded.bytesize} bytes")
  end
end
